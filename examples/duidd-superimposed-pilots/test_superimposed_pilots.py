import duidd_superimposed_pilots as package
import pytest

import duidd


@pytest.mark.parametrize("name", ["superimposed", "despread", "reestimate"])
def test_each_block_keeps_the_contract(name):
    report = duidd.plugins_check(name, plugins=[package.__file__])
    assert report.passed, [check for check in report.checks if not check.passed]
