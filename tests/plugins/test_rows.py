"""Sequences of rows, against a decoder that updates one check after another."""

import json
import random
from pathlib import Path

import numpy as np
import pytest
from slots import scenario
from support import SMALL, bench, draw, engines_differ, history

import duidd
from duidd import InputError
from duidd.core.patterns.syntax import short_form

FIRST, SECOND = (3, 2, 1, 0, 7, 7, 2, 6, 3), (4, 5, 6, 0, 4, 1)
TWO = "lmmse ldpc:2[rows=3-0/7/7/2/6/3] ldpc[rows=4-6/0/4/1]"
SIZES = {
    "rule=minsum": lambda others: others.min(-1),
    "rule=offset,weights=edge": lambda others: (others.min(-1) - 0.4).clip(0),
    "rule=sumproduct": lambda others: 2 * np.arctanh(np.tanh(others.clip(max=30) / 2).prod(-1)),
    "rule=offset,offset=0.5,bits=5,posterior_bits=9": lambda others: (others.min(-1) - 0.5).clip(0, 7.5),
}


def plainly(graph, llr, rows, size):
    """The posteriors of the sent bits, for `llr` [word, n]."""
    posterior, messages = np.zeros((len(llr), graph.variable_count)), {}
    posterior[:, graph.sent], posterior[:, graph.known_zero] = -llr, 1e4
    for row in rows:
        variables = graph.neighbours(row)
        phi = posterior[:, variables] - messages.get(row, 0)
        others = np.stack([np.delete(phi, edge, 2) for edge in range(phi.shape[2])], 2)
        messages[row] = size(np.abs(others)) * (-1) ** (others < 0).sum(-1)
        posterior[:, variables] = phi + messages[row]
    return -posterior[:, graph.sent]


@pytest.mark.parametrize("options", SIZES)
@pytest.mark.parametrize("subcarriers", [12, 35])  # a vector holds many codewords, or many checks
def test_against_a_plain_decoder(subcarriers, options):
    setup = bench(subcarriers=subcarriers)
    receiver = setup.receiver(f"{TWO} with ldpc[{options}]")
    last = history(receiver, setup.new_engine(), draw(setup, -3.0))[-1]
    llr = last.decoder_input.reshape(6, -1)
    expected = plainly(setup.link.code.graph, llr, FIRST * 2 + SECOND, SIZES[options])
    assert np.abs(expected - llr).max() > 1
    assert last.posterior.reshape(6, -1) == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
def test_both_engines_have_the_same_gradient():
    pattern = "lmmse ldpc:2[rows=5/0/5,rule=offset] ldpc[rows=0/0,bits=6]"
    pattern += " ldpc[rows=4,rule=sumproduct] with ldpc[convert=true]"
    assert np.less(engines_differ(bench(subcarriers=35), pattern, -3.0), (1e-5, 1e-3, 1e-2)).all()


@pytest.mark.parametrize("options", ["rule=minsum", "bits=6"])
def test_early_exit_tries_the_rows_that_were_left_out(options):
    """Row 5 soon meets its own checks, while the words are still wrong."""
    setup = bench(subcarriers=35)
    receiver = setup.receiver(f"lmmse ldpc:3[rows=5] ldpc:3[rows=5] with ldpc[{options}]")
    whole = 16 * receiver.cost().decoder_iterations
    for level in (-4.0, 40.0):  # the unsent bits stay unknown even without noise
        samples = draw(setup, level, 8)
        work = receiver.run(setup.new_engine(), samples, receiver.starting_values(), True).work
        assert work.iterations == pytest.approx(whole)
    receiver = setup.receiver(f"lmmse ldpc:3[rows=8-0/3-0] ldpc:3 with ldpc[{options}]")
    found = receiver.run(setup.new_engine(), samples, receiver.starting_values(), True)
    assert found.work.iterations == pytest.approx(16 * receiver.stages[0].decoder_iterations / 3)
    assert np.array_equal(found.info > 0, samples.info_bits)


def test_iterations_are_shares_of_the_edges(cli):
    for link in (SMALL, scenario("mixed")):
        one, cost = duidd.cost(link, "lmmse ldpc:1"), duidd.cost(link, "serial lmmse ldpc:2[rows=0/3/0]")
        assert cost.decoder_iterations == pytest.approx(cost.decoder_edge_updates / one.decoder_edge_updates)
        assert cost.latency_iterations == pytest.approx(2 * cost.decoder_iterations)
    graph = bench().link.code.graph
    halves = f"lmmse ldpc[rows=0-2] mmse_pic ldpc[rows=3-{len(graph.rows) - 1}]"
    assert '"decoder_iterations": 1,' in cli("cost", "small.toml", "--pattern", halves, "--json").out
    share = sum(graph.neighbours(row).size for row in FIRST * 2 + SECOND) / graph.edge_count
    assert f"decoder iterations: {round(share, 3)}\n" in cli("cost", "small.toml", "--pattern", TWO).out
    point = duidd.simulate(SMALL, TWO, ebno=-8, frames=20, early_exit=False).points[0]
    assert point.mean_iterations == pytest.approx(share)


@pytest.mark.parametrize("subcarriers", [12, 35])
def test_converted_messages_keep_their_llrs(subcarriers):
    """On inputs in whole steps, min-sum is the same in every arithmetic until a value saturates."""
    setup, coarse, fine = bench(subcarriers=subcarriers), "[bits=10,step=0.5]", "[bits=10,step=0.125]"

    def posterior(options, common=""):
        steps = " ".join(f"ldpc:1{each}" for each in options)
        receiver = setup.receiver(f"lmmse[bits=5] {steps} with ldpc[schedule=layered{common}]")
        return history(receiver, setup.new_engine(), draw(setup, -5.0))[-1].posterior

    expected, mixed = posterior([""] * 5), ["", coarse, fine, coarse, ""]
    assert np.array_equal(posterior(mixed, ",convert=true"), expected)
    assert not np.allclose(posterior(mixed), expected, atol=1)


def test_the_planned_sequence_beats_whole_iterations():
    setup = bench({"users": 1, "antennas": 1, "channel": "awgn"})
    plain, samples = setup.receiver("lmmse ldpc:3[schedule=layered,rule=offset]"), draw(setup, 5.0, 200)
    first, *others = plain.stages[0].decoder.search_edits(random.Random(0))
    rows = "/".join(map(str, first.options["rows"]))
    planned = setup.receiver(f"lmmse ldpc:{first.iterations}[rule=offset,rows={rows}]")
    failures = [
        setup.link.bit_errors(each.run(setup.new_engine(), samples, each.starting_values()).info, samples) > 0
        for each in (planned, plain)
    ]
    assert planned.cost().decoder_iterations <= 3
    assert 2 * failures[0].sum() < failures[1].sum()
    assert {len(each.options["rows"]) for each in others} == {11, 12, 13}


def test_it_pastes_back():
    setup, generator = bench(), random.Random(0)
    for _ in range(50):
        rows = generator.choices(range(4), k=generator.randint(1, 12))
        pattern = setup.receiver(f"(lmmse ldpc[rows={'/'.join(map(str, rows))}])*2").pattern
        assert setup.receiver(short_form(str(pattern))).stages[1].decoder.row_order == tuple(rows)
    receiver = setup.receiver(TWO + " ldpc:2")
    setup.weights(receiver, receiver.starting_values()).save(Path("weights.json"))
    assert (
        "ldpc:1[schedule=layered,rows=4-6/0/4/1]" in json.loads(Path("weights.json").read_text())["pattern"]
    )
    assert duidd.cost(SMALL, weights="weights.json") == duidd.cost(SMALL, TWO + " ldpc:2")


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("ldpc[rows=0/99]", "updates row 99, but the code .* has only the rows 0 to"),
        ("ldpc[rows=0,1]", "write a sequence as 0/1/2"),
        ("ldpc[rows=0//1]", "as in 0-3/7"),
        ("ldpc[rows=0-999999999]", "over the limit"),
        ("ldpc:1000[rows=0/0/0]", "over the limit"),
        ("ldpc[rows=0,schedule=flooding]", "needs schedule=layered"),
        ("ldpc[rows=0,order=degree]", "not both"),
    ],
)
def test_mistakes(step, message):
    with pytest.raises(InputError, match=message):
        duidd.cost(scenario("mixed"), f"lmmse {step}")
