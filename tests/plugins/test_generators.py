"""A convolutional code's generators mean one code in every spelling, or are refused."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from support import SMALL, bench

import duidd
from duidd.core import bit_table
from duidd.plugins.codes.generators import free_distance
from duidd.studies.search.settings import load_study
from duidd.studies.setup.scenarios import load_scenario

# The codes of greatest free distance, in octal, with that distance.
TEXTBOOK = {
    "5 7": 5, "15 17": 6, "23 35": 7, "53 75": 8, "133 171": 10, "247 371": 10, "561 753": 12,
    "13 15 17": 10, "25 33 37": 12, "133 145 175": 15, "133 171 165": 15, "557 663 711": 18,
}  # fmt: skip


def read(generators):
    scenario = load_scenario({"code": {"name": "conv", "generators": generators}})
    assert load_scenario(json.loads(json.dumps(scenario.describe()))).code == scenario.code
    return [int(word, 8) for word in scenario.code.options.generators]


def from_each_kind_of_file(typed):
    Path("link.toml").write_text(f'# 0o7 "\n[code]\nname = "conv"\ngenerators = {typed}\n')
    Path("study.toml").write_text(
        f'scenario = "small.toml"\nseed = 0x10\nset.code = {{ name = "conv", generators = {typed} }}\n'
    )
    (of_study,), study = load_study("study.toml", {}, {})
    assert (study.seed, type(study.seed)) == (16, int)
    overridden = load_scenario(SMALL, {"code": "conv", "code.generators": typed})
    return {each.code.options.generators for each in (load_scenario("link.toml"), of_study, overridden)}


@pytest.mark.parametrize(
    ("typed", "octal"),
    [
        ("[0o53, 0o75]", ("53", "75")),
        ("[0o133, 171]", ("133", "171")),
        ("[554, 744]", ("133", "171")),
        ("[64, 74]", ("15", "17")),
        ("[43, 61]", ("43", "61")),
        ("[0x5b, 0b111_1001]", ("133", "171")),
        ("['0133', '0o171']", ("133", "171")),
        ("['101', '111']", ("5", "7")),
        ("['011', '111']", ("3", "7")),
        ("[1011011, 1111001]", ("133", "171")),
        ("[0o101, 0o111]", ("0o101", "0o111")),
    ],
)
def test_files_and_overrides_go_by_the_spelling(typed, octal):
    assert from_each_kind_of_file(typed) == {octal}


def test_digits_that_may_be_binary_are_refused():
    with pytest.raises(duidd.InputError, match=r"\[0b101, 0b111\] or \[0o101, 0o111\]"):
        from_each_kind_of_file("[101, 111]")
    assert read(["0o101", "0o111"]) == [65, 73]


@pytest.mark.parametrize(("code", "distance"), TEXTBOOK.items())
def test_pythons_integers_never_give_another_code(code, distance):
    taps = [int(word, 8) for word in code.split()]
    assert free_distance(taps) == distance
    assert read(list(map(int, code.split()))) == read(list(map(oct, taps))) == taps
    for literals in (taps, np.array([taps])):  # as 0o53 arrives, and as CommPy and komm hold it
        if max(taps) < 8 or set(str(taps)) & set("89"):
            assert read(literals) == taps
        else:
            with pytest.raises(duidd.InputError, match=", ".join(f"'{each:#o}'" for each in taps)):
                read(literals)


def test_the_free_distance_is_that_of_the_lightest_codeword():
    link = {"users": 1, "subcarriers": 12, "data_symbols": 1, "bits_per_symbol": 2}
    for taps in itertools.combinations(range(9, 16, 2), 2):
        code = bench(link | {"code": {"name": "conv", "generators": list(map(oct, taps))}}).link.code
        assert code.encode(bit_table(code.k)[1:].astype(np.uint8)).sum(axis=1).min() == free_distance(taps)


def test_other_numbers_whose_spelling_matters():
    assert load_scenario("pusch-4x2", {"pusch.n_rnti": "0o17"}).pusch.users[0].n_rnti == 15
    for key, typed in {"dmrs.symbols": "0010", "dmrs.n_id": "1,000"}.items():
        with pytest.raises(duidd.InputError, match="bitmap or a group of thousands"):
            load_scenario("pusch-4x2", {f"pusch.{key}": typed})
