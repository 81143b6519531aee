from duidd_graph_ep import GraphEp

import duidd


def test_graph_ep_keeps_the_contract():
    report = duidd.plugins_check(GraphEp)
    assert report.passed, [check for check in report.checks if not check.passed]
