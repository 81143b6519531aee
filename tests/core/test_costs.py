import pytest

import duidd
from duidd.api.common import Context
from duidd.studies.paper.figures import table_one


def test_table_one_as_printed_and_corrected():
    assert [row[2:] for row in table_one(Context({}).bench("rayleigh-8x4")).rows] == [
        [2323, 4165, 5781, 7471, 12424],
        [3991, 5765, 7381, 9071, 14024],
        [53757, 81941, 106453, 255351, 453784],
        [2643, 5445, 8021, 8751, 14664],
        [4311, 7045, 9621, 10351, 16264],
        [55037, 87061, 115413, 260471, 462744],
    ]


def test_the_command(cli):
    found = cli("cost", "rayleigh-8x4", "--pattern", "loco_pic ldpc:6 mmse_pic ldpc:6", "--json").json
    assert found == {
        "detector_mults": 8751,
        "decoder_iterations": 12,
        "decoder_edge_updates": 12 * 4 * 9240,
        "stages": 2,
    }


@pytest.mark.parametrize(
    ("step", "added"), [("block_pic", 2683), ("mf_pic", 1956), ("ep:2", 11600), ("dense mmse_pic", 6073)]
)
def test_a_second_stage_costs_what_the_manual_derives(step, added):
    assert duidd.cost("rayleigh-8x4", f"lmmse ldpc:1 {step} ldpc:1").detector_mults == pytest.approx(
        2838 + added, abs=1
    )


def test_a_moving_channel_has_a_coherence_block_of_one_symbol():
    moving = duidd.cost({"channel": {"name": "tdl", "speed": 30}}, "lmmse ldpc:1 mmse_pic ldpc:1")
    assert (
        moving.detector_mults
        == duidd.cost({"data_symbols": 1}, "lmmse ldpc:1 mmse_pic ldpc:1").detector_mults
    )
