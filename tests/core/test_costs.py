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
        "decoder_operations": 9 * 12 * 4 * 9240,
        "operations": pytest.approx(60 * 8751 + 9 * 12 * 4 * 9240, abs=30),
        "latency_iterations": 12,
        # y and hᴴy, h and G, two LLRs a bit, messages and variables, parameters.
        "memory_bits": 32 * (2 * 12 * 600 + 2 * 12 * 4 * 60 + 2 * 9600 + 4 * (9240 + 2640) + 30),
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


def test_a_decoder_costs_what_its_rule_does():
    def each_edge(options):
        cost = duidd.cost("rayleigh-8x4", f"lmmse ldpc:2[{options}]")
        return cost.decoder_operations / cost.decoder_edge_updates

    two_sizes = 2 * 1440 / 9240
    assert each_edge("rule=normalized") == pytest.approx(9 + two_sizes)
    assert each_edge("rule=offset") == pytest.approx(9 + 3 * two_sizes)
    assert [each_edge(each) for each in ("rule=sumproduct", "weights=edge", "rule=offset,weights=edge")] == [
        26,
        10,
        12,
    ]


@pytest.mark.parametrize(("scheduler", "latency"), [("parallel", 7), ("serial", 22), ("serial[group=3]", 12)])
def test_latency_is_the_sum_of_the_turns(scheduler, latency):
    cost = duidd.cost(
        "rayleigh-8x4", f"{scheduler} mmse_pic ldpc:2 mf_pic ldpc:3 ldpc:1 parallel mf_pic ldpc:1"
    )
    assert (cost.latency_iterations, cost.decoder_iterations) == (latency, 7)


def test_in_turn_a_detector_is_charged_for_what_it_computes():
    def second_stage(scheduler, step):
        return duidd.cost("rayleigh-8x4", f"lmmse ldpc:1 {scheduler} {step} ldpc:1").detector_mults - 2838

    assert second_stage("serial", "block_pic") == pytest.approx(2683 + 3 * (88 + 10 * (16 + 10 + 8)), abs=1)
    assert second_stage("serial", "ep:2") == pytest.approx(4 * 11600, abs=1)


def test_estimators_and_refiners_count_and_a_new_estimate_needs_a_new_gram_matrix():
    exact, plain, refined = (
        duidd.cost({"csi": csi}, f"lmmse ldpc:1 {step} mf_pic ldpc:1")
        for csi, step in (("perfect", ""), ("ls", ""), ("ls", "refine"))
    )
    assert plain.operations - exact.operations == 32 * 4 * (30 + 60)
    assert refined.detector_mults - plain.detector_mults == 1600
    assert refined.operations - plain.operations > 60 * 1600 + 8 * 600 * 32
