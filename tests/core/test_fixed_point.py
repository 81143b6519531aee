"""Fixed point against an integer program written from the manual, the definition, and outside curves."""

import csv
from pathlib import Path

import numpy as np
import pytest
from slots import scenario
from support import REFERENCE, SMALL, bench, counts, draw, engines_differ, needs_reference

import duidd
from duidd.core import Options
from duidd.plugins.losses.bce import BinaryCrossEntropy
from duidd.registry.conformance.subject import nudged
from duidd.studies.search.settings import Study
from duidd.studies.search.space import Space

FORMATS = [
    "schedule=layered,rule=offset,bits=4,input_bits=5",
    "bits=6",
    "schedule=layered,order=degree,rule=normalized,weights=edge,bits=3,levels=geometric",
    "rows=7-2/0/3/3,rule=offset,weights=layer,bits=10",
    "rule=offset,bits=5,posterior_bits=5",
]


def from_the_manual(folder, inherited):
    """Yields (Λ, λ) at the start and after each iteration."""

    def table(name):
        return np.loadtxt(folder / f"{name}.txt", int, ndmin=2)

    given = {
        key: int(value) for key, value in map(str.split, (folder / "settings.txt").read_text().splitlines())
    }
    graph, levels, channel, z = table("graph"), table("levels")[:, 0], table("input"), given["lifting"]
    most, rows, start = 2 ** (given["posterior_bits"] - 1) - 1, [], 0

    def level(x):
        return np.sign(x) * levels[np.abs(((np.abs(x) + 8) >> 4)[..., None] - levels).argmin(axis=-1)]

    def summed():
        total = channel.copy()
        for _, variables, edges in rows:
            np.add.at(total, (slice(None), variables), messages[:, edges])
        return total.clip(-most, most)

    for row in range(graph[-1, 0] + 1):
        base, checks = np.flatnonzero(graph[:, 0] == row), z - given["dropped_checks"] * (row == graph[-1, 0])
        variables = graph[base, 1] * z + (np.arange(checks)[:, None] + graph[base, 2]) % z
        rows.append((base, variables, start + np.arange(variables.size).reshape(variables.shape)))
        start += variables.size
    messages = level(given["gamma"] * inherited) if given["gamma"] else np.zeros((len(channel), start), int)
    yield (posterior := summed()), messages
    for weights in table("weights").reshape(given["iterations"], -1, 4):
        for base, variables, edges in (rows[row] for row in table("order")[:, 0]):
            (mu, xi, scale, offset), phi = (
                weights[base].T,
                (posterior[:, variables] - messages[:, edges]).clip(-most, most),
            )
            others = np.stack([np.delete(phi, edge, 2) for edge in range(len(base))], 2)
            size = np.abs(others).min(axis=3, initial=min(most, 1000))
            check = ((scale * size - offset + 8) >> 4).clip(0, most) * (-1) ** (others < 0).sum(axis=3)
            messages[:, edges] = level((16 - mu - xi) * check + mu * messages[:, edges] + xi * phi)
            if given["layered"]:
                posterior[:, variables] = (phi + messages[:, edges]).clip(-most, most)
        posterior = posterior if given["layered"] else summed()
        yield posterior, messages


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize(
    ("link", "options"),
    [*zip([{}, {"subcarriers": 35}, SMALL, SMALL, scenario("mixed")], FORMATS, strict=True)],
)
def test_the_export_is_reproduced_bit_for_bit(link, options, trained):
    setup = bench(link)
    receiver = setup.receiver(f"(block_pic ldpc:2[{options}])*2")
    values = {name: 1.3 * value if "mu" in name else value for name, value in nudged(receiver).items()}
    setup.weights(receiver, values if trained else {}).save(Path("weights.json"))
    duidd.export(link, weights="weights.json", out="vectors", snr=2, frames=1)
    compared = 0
    for first in sorted(Path("vectors").glob("stage1*")):
        messages = None
        for folder in (first, first.with_name(first.name.replace("1", "2", 1))):
            for done, (posterior, messages) in enumerate(from_the_manual(folder, messages)):  # noqa: B020
                assert np.array_equal(np.loadtxt(folder / f"posterior{done}.txt", int, ndmin=2), posterior)
                assert np.array_equal(np.loadtxt(folder / f"messages{done}.txt", int, ndmin=2), messages)
                compared += 1
    assert compared >= 6
    assert messages.any()


@pytest.mark.parametrize("options", FORMATS)
def test_what_is_trained_is_what_is_simulated(options):
    setup = bench(subcarriers=30)
    receiver, samples = setup.receiver(f"serial (mmse_pic ldpc:3[{options}])*2"), draw(setup, -2.0, 8)
    values, loss = nudged(receiver), BinaryCrossEntropy(Options(), setup.link.shape)
    info = receiver.run(setup.new_engine(), samples, values).info
    simulated = np.logaddexp(0, (1 - 2.0 * samples.info_bits) * info).mean()
    found, gradient = receiver.loss_and_gradient(setup.new_engine(), samples, values, loss)
    assert found == pytest.approx(simulated, rel=1e-5)
    assert gradient["stage1.decoder.step"] != 0


@pytest.mark.slow
@pytest.mark.parametrize("options", FORMATS[:3])
def test_both_engines_agree(options):
    pattern = f"refine lmmse ldpc:2[{options}] mmse_pic[input_bits=6,bits=5,step=0.3] ldpc:2[{options}]"
    assert np.less(engines_differ(bench(csi="ls"), pattern), (1e-6, 1e-2, 5e-2)).all()


def test_long_words_are_as_good_as_floats_and_short_ones_are_not():
    def errors(detector, options, **settings):
        pattern = f"({detector} ldpc:4[schedule=layered,rule=offset{options}])*2"
        return counts(duidd.simulate("rayleigh-8x4", pattern, ebno=-3, frames=600, **settings))[0][1]

    exact = errors("block_pic", "")
    assert errors("block_pic[input_bits=12,bits=10,step=0.05]", ",bits=10") == pytest.approx(exact, rel=0.03)
    assert errors("block_pic", ",bits=6") == pytest.approx(
        errors("block_pic", ",bits=6", early_exit=False), rel=0.02
    )
    assert (
        min(
            errors("block_pic[input_bits=3]", ""),
            errors("block_pic[bits=2]", ""),
            errors("block_pic", ",bits=3"),
        )
        > 2 * exact
    )


@needs_reference
@pytest.mark.slow
@pytest.mark.parametrize("n", [1024, 12288])
@pytest.mark.parametrize(
    ("curve", "words"), [("float_off0.5", ""), ("int16_Q10.4_off8", ",bits=10,step=1/16")]
)
def test_aff3cts_layered_curves(n, curve, words):
    link = {
        "users": 1,
        "antennas": 1,
        "bits_per_symbol": 2,
        "subcarriers": n // 8,
        "data_symbols": 4,
        "channel": "awgn",
    }
    rows = csv.DictReader((REFERENCE / "ldpc/nr_layered.csv").read_text().splitlines())
    rows = [
        row
        for row in rows
        if row["curve"] == f"N{n}_K{n // 2}_OMS_{curve}" and 5e-3 < float(row["fer"]) < 0.6
    ]
    assert len(rows) >= 1
    for row in rows:
        pattern = f"lmmse ldpc:10[schedule=layered,order=forward,rule=offset,offset=0.5{words}]"
        (point,) = duidd.simulate(link, pattern, ebno=row["ebno_db"], precision=0.2).points
        assert abs(np.log(point.bler / float(row["fer"]))) < 3 * np.sqrt(
            1 / int(row["frame_errors"]) + 1 / point.block_errors
        ), row


@pytest.mark.slow
def test_a_long_narrow_decoder_trains_without_diverging():
    pattern = "lmmse ldpc:12[schedule=layered,rule=offset,bits=4,step=0.7]"
    trained = duidd.train("rayleigh-8x4", pattern, steps=30, seed=77)
    assert not trained.diverged
    assert not any(trained.parameters["stage1.decoder.xi"])


def test_costs_and_the_search_count_word_lengths():
    exact, narrow = (
        duidd.cost("rayleigh-8x4", each) for each in ("lmmse ldpc:4", "lmmse[input_bits=8] ldpc:4[bits=6]")
    )
    assert narrow.decoder_operations == exact.decoder_operations / 4
    saved = 4 * (9240 * 26 + 2640 * 24 + 2400 * (64 - 14)) + 2 * 8 * (600 + 60 * 4) * 24
    assert exact.memory_bits - narrow.memory_bits == saved - 32
    for given, lengths in (({"max_memory_bits": 10**6}, {None, 4, 5, 6}), ({}, {None})):
        assert {each.options.bits for each in Space(Study(**given), bench()).steps["decoder"]} == lengths


@pytest.mark.parametrize(
    ("pattern", "status", "message"),
    [
        ("lmmse ldpc[bits=6,posterior_bits=6]", 0, "no wider than the messages"),
        ("lmmse ldpc[bits=3]", 0, "cannot reach an LLR of 2"),
        ("lmmse ldpc[bits=6,rule=sumproduct]", 2, "min-sum"),
        ("lmmse ldpc[step=0.5]", 2, "'step' needs 'bits'"),
        ("lmmse[input_bit=8] ldpc", 2, "did you mean 'input_bits'"),
    ],
)
def test_warnings_and_refusals(cli, pattern, status, message):
    assert message in cli("cost", "small.toml", "--pattern", pattern, status=status).err


def test_an_export_replaces_only_an_earlier_one(cli):
    flags = ["export", "small.toml", "--ebno=1", "--out=vectors"]
    assert "floating point" in cli(*flags, "--pattern=lmmse ldpc", status=2).err
    cli(*flags, "--pattern=(mf_pic ldpc:3[bits=5])*2")
    Path("vectors/stage1/notes.txt").write_text("mine")
    cli(*flags, "--pattern=lmmse ldpc:1[bits=5]")
    assert {path.stem for path in Path("vectors/stage1").glob("[np]*")} == {
        "notes",
        "posterior0",
        "posterior1",
    }
    assert not Path("vectors/stage2").exists()
    Path("vectors/export.json").unlink()
    assert "not an earlier export" in cli(*flags, "--pattern=lmmse ldpc:1[bits=5]", status=2).err


def test_an_export_keeps_the_folders_that_it_fills_again(cli):
    flags = ["export", "small.toml", "--ebno=1", "--out=vectors", "--pattern=lmmse ldpc:1[bits=5]"]
    cli(*flags)
    Path("vectors/stage1").rename("bench")
    Path("vectors/stage1").symlink_to(Path("bench").absolute())
    cli(*flags)
    assert Path("bench/input.txt").is_file()


def test_a_stages_input_follows_from_the_export_of_the_one_before():
    setup = bench()
    receiver = setup.receiver("(mmse_pic ldpc:2[bits=6])*2")
    setup.weights(receiver, nudged(receiver)).save(Path("weights.json"))
    duidd.export("small.toml", weights="weights.json", out="vectors", ebno=0)

    def read(stage, name):
        return np.loadtxt(f"vectors/stage{stage}/{name}.txt", np.float32)

    def weights(stage):
        lines = Path(f"vectors/stage{stage}/exchange.txt").read_text().splitlines()
        return {name: np.float32(value) for name, value in map(str.split, lines)}

    sent, before, own = read(1, "sent").astype(int), weights(1), weights(2)
    posterior, heard = (-before["step"] * read(1, name)[:, sent] for name in ("posterior2", "input"))
    prior = (
        np.rint((own["alpha"] * posterior - own["beta"] * heard) / own["step"]).clip(-127, 127) * own["step"]
    )
    derived = np.rint((own["delta"] * read(2, "detector") - own["epsilon"] * prior) / own["step"]).clip(
        -31, 31
    )
    assert np.array_equal(-derived, read(2, "input")[:, sent])
    assert np.array_equal(setup.link.code.encode(read(1, "info_bits").astype(np.uint8)), read(1, "sent_bits"))


def test_an_export_with_early_exit_stops_where_the_simulation_does():
    pattern, settings = "(mmse_pic ldpc:6[bits=6])*2", {"ebno": 4, "frames": 20}
    duidd.export("small.toml", pattern, out="vectors", early_exit=True, **settings)
    iterations = np.array([np.loadtxt(f"vectors/stage{stage}/iterations.txt") for stage in (1, 2)])
    simulated = duidd.simulate("small.toml", pattern, **settings).points[0].mean_iterations
    assert iterations.clip(0).sum(axis=0).mean() == pytest.approx(simulated)
    assert (iterations[1] == -1).any()


@pytest.mark.slow
def test_an_input_wider_than_the_messages_is_warned_of_and_its_floor_is_found(cli):
    link = "--set=subcarriers=60", "--set=data_symbols=10", "--set=channel=awgn"
    pattern = "--pattern=lmmse ldpc:6[schedule=layered,rule=offset,step=0.7,bits=3,input_bits={}]"
    wide, narrow = (
        cli("train", "small.toml", *link, pattern.format(bits), "--steps=1").err for bits in (5, 3)
    )
    assert "lower input_bits" in wide
    assert "has an error floor" in wide
    assert "lower input_bits" not in narrow
