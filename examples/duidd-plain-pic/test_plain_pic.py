from duidd_plain_pic import PlainPic

import duidd


def test_plain_pic_keeps_the_contract():
    report = duidd.plugins_check(PlainPic)
    assert report.passed, [check for check in report.checks if not check.passed]
