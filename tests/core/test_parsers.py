"""Patterns, Eb/N0 lists and alist files."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from duidd import InputError
from duidd.core.patterns.pattern import parse_pattern
from duidd.core.patterns.syntax import short_form
from duidd.core.support.files.text import decode
from duidd.plugins.codes.alist_format import parse_alist
from duidd.registry.discovery import installed
from duidd.studies.simulation.grid import parse_ebno

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
DETECTOR = st.sampled_from(
    ["lmmse", "MMSE_PIC", "loco-pic", "ep", "ep:3", "ml[method=maxlog]", "kbest[k=16]"]
)
DECODER = st.builds(
    "ldpc:{}{}".format,
    st.integers(1, 99),
    st.sampled_from(
        ["", "[schedule=flooding]", "[rule=offset, schedule=Layered]", "[rule=normalized,scale=0.75]"]
    ),
)
STAGE = st.one_of(
    DETECTOR, DECODER, st.builds("{} {}".format, st.sampled_from(["linear", "dense", "extrinsic"]), DETECTOR)
)
MIDDLE = st.recursive(
    STAGE, lambda inner: st.builds("({} {})*{}".format, inner, inner, st.integers(1, 2)), max_leaves=4
)
HAMMING = "7 3\n3 4\n1 1 2 1 2 2 3\n4 4 4\n1\n2\n1 2\n3\n1 3\n2 3\n1 2 3\n1 3 5 7\n2 3 6 7\n4 5 6 7\n"


def canonical(text):
    return str(parse_pattern(text, installed()))


@seeded
@given(DETECTOR, st.lists(MIDDLE, max_size=2), DECODER)
def test_a_pattern_survives_printing(first, middle, last):
    pattern = parse_pattern(" ".join([first, *middle, last]), installed())
    assert parse_pattern(str(pattern), installed()) == pattern
    assert parse_pattern(short_form(str(pattern)), installed()) == pattern


@seeded
@given(
    st.one_of(
        st.text(), st.text("ldpcmse ()[]*:=,019-.e\n²٣"), st.binary().map(lambda data: data.decode("latin-1"))
    )
)
def test_any_text_gives_a_value_or_our_error(text):
    for parse in (
        canonical,
        parse_ebno,
        lambda text: parse_alist(decode(text.encode("utf-8", "replace"), "x"), "x"),
    ):
        with contextlib.suppress(InputError):
            assert parse(text)


@seeded
@given(st.integers(0, len(HAMMING)), st.binary(max_size=4), st.integers(0, 3))
def test_a_damaged_alist_gives_the_matrix_or_our_error(place, data, cut):
    with contextlib.suppress(InputError):
        n, rows = parse_alist(
            decode(HAMMING[:place].encode() + data + HAMMING[place + cut :].encode(), "x"), "x"
        )
        assert (n, [sorted(row) for row in rows]) == (7, [[0, 2, 4, 6], [1, 2, 5, 6], [3, 4, 5, 6]])


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (HAMMING[:-8], "13|14"),
        (HAMMING.replace("4 5 6 7", "4 5 6 8"), "14"),
        (HAMMING.replace("1 3 5 7", "1 3 5 6"), r"\d+"),
    ],
)
def test_alist_errors_name_the_line(text, line):
    with pytest.raises(InputError, match=f"line ({line})"):
        parse_alist(text, "x")


def test_equivalent_spellings():
    assert (
        canonical("LMMSE ldpc (linear loco_pic ldpc:3[rule=minsum])*2")
        == "lmmse ldpc:12 loco_pic ldpc:3 loco_pic ldpc:3"
    )


def test_a_mistake_has_a_caret_and_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'mmse_pic'") as caught:
        canonical("lmmse ldpc:6 mmse_pik ldpc:6")
    *_, shown, caret = str(caught.value).splitlines()
    assert caret.index("^") == shown.index("mmse_pik")


@pytest.mark.parametrize(
    "text",
    [
        "",
        "ldpc:3",
        "lmmse",
        "lmmse ldpc:0",
        "lmmse:2 ldpc",
        "lmmse dense ldpc",
        "lmmse (ldpc",
        "lmmse ldpc[scale=1]",
    ],
)
def test_bad_patterns(text):
    with pytest.raises(InputError):
        canonical(text)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("-2,-1", [-2, -1]),
        ("−1:0:0.5", [-1, -0.5, 0]),
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("1:0:-1, 5 dB", [1, 0, 5]),
    ],
)
def test_ebno_lists(text, values):
    assert parse_ebno(text) == values


def test_options_after_with_are_for_every_step_that_lacks_its_own():
    short = "serial block_pic ldpc:7 dense mf_pic ldpc:5[rule=minsum] with ldpc[schedule=layered,rule=offset]"
    assert str(parse_pattern(short, installed())) == (
        "serial block_pic ldpc:7[schedule=layered,rule=offset] dense mf_pic ldpc:5[schedule=layered]"
    )
    for text in (
        "lmmse ldpc with ep[bits=4]",
        "lmmse ldpc with ldpc:3[bits=4]",
        "(lmmse ldpc with ldpc[bits=4])*2",
    ):
        with pytest.raises(InputError, match=r"'with'|no step"):
            parse_pattern(text, installed())
