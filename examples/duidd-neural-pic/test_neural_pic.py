from duidd_neural_pic import NeuralPic

import duidd


def test_neural_pic_keeps_the_contract():
    report = duidd.plugins_check(NeuralPic)
    assert report.passed, [check for check in report.checks if not check.passed]
