"""Detectors with `inner_bits`, against a model in Python's integers and against floats."""

import itertools
import math
import re

import numpy as np
import pytest
from slots import scenario
from support import SMALL, bench, draw, flat, history, relative_error

import duidd
from duidd import core
from duidd.core import tf
from duidd.core.compiler.integer.program import Level, Op, Port, accumulator_bits
from duidd.core.engines import ENGINES
from duidd.core.engines.kernels import bridge
from duidd.core.graph.observer import WholeTrace
from duidd.core.graph.weights import Weights
from duidd.plugins.detectors.lmmse import Lmmse
from duidd.plugins.exchanges.linear import Linear
from duidd.plugins.losses.bce import BinaryCrossEntropy
from duidd.plugins.schedulers.serial import Serial
from duidd.registry.conformance.subject import nudged
from duidd.studies.simulation.cautions import floor_caution
from duidd.studies.simulation.simulator import Simulator

DECODER = "ldpc:1[bits=6]"


def in_bits(pattern, bits):
    pattern = re.sub(r"\b(lmmse|\w+_pic|own)\b", rf"\1[inner_bits={bits}]", pattern) if bits else pattern
    return pattern.replace("D", DECODER)


def own_detector(detect, **declared):
    duidd.register(type("Own", (Lmmse,), {"name": "own", "detect": detect, **declared}))


def odd_one(self, observation, prior, params):
    """Every operation of an integer program, on values with several powers of the noise."""
    mean, variance = core.moments(prior)
    weights, precision = core.mmse_filter(observation.gram, tf.reduce_mean(variance, 1, keepdims=True))
    z = mean + core.matvec(weights, observation.matched - core.matvec(observation.gram, mean))
    size = tf.sqrt(tf.reduce_sum(core.abs2(observation.y), -1, keepdims=True))
    trust = tf.sigmoid(tf.math.log(1 + precision) - size / 8) + tf.exp(-variance) / 4
    return core.demap(z, precision * tf.where(variance < 0.3, 1.0, trust), self.link.modulation)


def modelled(program, ports, symbols):
    """The manual's arithmetic for one frame. It adds the outputs to `ports`, and returns the overflows."""
    blocks, overflows = len(ports[Port.NOISE][0]), 0
    for block in range(blocks):
        words = [dict(program.constants) for _ in range(symbols)]
        for (word, (port, row)), at in itertools.product(program.inputs.items(), range(symbols)):
            words[at][word] = int(ports[port][row][block + at * blocks * (port.level is Level.ELEMENT)])
        for level, instructions in program.sections:
            for at, step in itertools.product(range(symbols if level is Level.ELEMENT else 1), instructions):
                terms = [
                    sign * (own[left] * own.get(right, 1) << max(shift, 0) >> max(-shift, 0))
                    for own in (words if step.op is Op.TOTAL else [words[at]])
                    for sign, left, right, shift in step.terms
                ]
                assert sum(map(abs, terms)) < 2 ** (accumulator_bits(program.bits) - 1)
                total = max(terms) if step.op is Op.MAXIMUM else sum(terms)
                up, down = 2 ** max(-step.shift, 0), 2 ** max(step.shift, 0)
                if step.op is Op.DIVIDE:
                    top, bottom = total * up, (words[at][step.divisor] or 1) * down
                    found = (
                        (2 * abs(top) + abs(bottom)) // (2 * abs(bottom)) * (1 if top * bottom > 0 else -1)
                    )
                elif step.op is Op.ROOT:
                    found = math.isqrt(max(total, 0) * up // down)
                elif step.op is Op.TABLE:
                    found = step.table[total + len(step.table) // 2]
                else:
                    found = int(total < 0) if step.op is Op.LESS else (total + down // 2) // down
                most = 2 ** (program.words[step.target].bits - 1) - 1
                overflows += step.counted and abs(found) > most
                for own in words if level is Level.BLOCK else [words[at]]:
                    own[step.target] = max(-most, min(most, found))
        for word, port, row in program.outputs:
            for at in range(symbols if port.level is Level.ELEMENT else 1):
                ports.setdefault(port, {}).setdefault(row, {})[block + at * blocks] = words[at][word]
    return overflows


def mixed(mix, llrs):
    total = sum(weight * np.rint(llrs[source] / own.step).astype(int) for source, weight, own in mix.terms)
    size = (abs(total) + 2**mix.shift // 2) >> mix.shift
    return np.sign(total) * np.minimum(size, 2 ** (mix.result.bits - 1) - 1)


class Watcher(WholeTrace):
    def taking_in(self, engine, stage):
        self.heard = engine.heard()


@pytest.mark.parametrize(
    ("pattern", "bits", "keys"),
    [
        ("loco_pic D block_pic D", 7, {"csi": "ls", "subcarriers": 70, "data_symbols": 2}),
        ("mf_pic D mmse_pic D", 21, {"users": 3, "antennas": 3, "bits_per_symbol": 6}),
        ("lmmse D own D", 16, {}),
    ],
)
def test_every_llr_and_overflow_is_that_of_a_model_in_pythons_integers(pattern, bits, keys):
    own_detector(odd_one)
    setup = bench(**keys)
    receiver, link = setup.receiver(in_bits(pattern, bits)), setup.link.shape
    values = nudged(receiver)
    values["stage2.detector.word_scales"][::5] -= 3  # so that some words overflow
    reception = receiver.run(setup.new_engine(), draw(setup, 4.0, 1), values, observer=(seen := Watcher()))

    first, second = (stage.bind(values) for stage in receiver.integer_stages)
    ports = {
        port: each[0] for port, each in receiver.integer_stages[0].whole_inputs(values, seen.heard).items()
    }
    overflows = modelled(first.observation, ports, link.coherence)
    known = {(name, 0): each[0] for name, each in seen.history[0]._asdict().items()}
    for bound, llrs in zip((first, second), seen.history, strict=True):
        prior = mixed(bound.opening, known) if bound.opening else np.zeros((link.users, link.n))
        ports[Port.PRIOR] = (
            prior.reshape(link.users, -1, link.bits_per_symbol)
            .swapaxes(1, 2)
            .reshape(-1, link.resource_elements)
        )
        overflows += modelled(bound.detector, ports, link.coherence)
        rows = [[row[at] for at in range(link.resource_elements)] for row in ports.pop(Port.LLR).values()]
        extrinsic = (
            np.reshape(rows, (link.users, link.bits_per_symbol, -1)).swapaxes(1, 2).reshape(link.users, -1)
        )
        assert np.array_equal(extrinsic * bound.formats.extrinsic.step, llrs.extrinsic[0])
        known |= {("prior", None): prior * bound.prior_format.step, ("extrinsic", None): llrs.extrinsic[0]}
        whole = np.rint(llrs.decoder_input[0] / bound.formats.decoder_input.step)
        assert np.array_equal(mixed(bound.decoder_input, known), whole)
        assert max(word.bits for word in bound.detector.words.values()) <= bits
    clipped = sum(np.sum(abs(ports[port]) == 2 ** (bits - 1) - 1) for port in (Port.SAMPLES, Port.CHANNEL))
    assert 0 < overflows <= reception.overflows <= overflows + clipped


@pytest.mark.parametrize(
    ("link", "pattern", "level"),
    [
        (SMALL | {"bits_per_symbol": 8}, "serial loco_pic ldpc:1 dense block_pic ldpc:1 ldpc:1", 12),
        (SMALL | {"csi": "ls", "users": 4}, "mf_pic ldpc:1 refine mmse_pic ldpc:1", 6),
        (SMALL | {"waveform": "amplifier"}, "lmmse ldpc:1 own ldpc:1", 3),
        (scenario("mixed"), "serial irc mmse_pic ldpc:1 block_pic ldpc:1", 8),
    ],
)
def test_the_llrs_approach_those_in_floats_as_the_bits_grow(link, pattern, level):
    own_detector(odd_one)
    setup, found = bench(link), {}
    for bits in (None, 12, 16, 22):
        with bridge.uncompiled():
            stages = history(
                setup.receiver(in_bits(pattern, bits)), setup.new_engine(), draw(setup, level, 2)
            )
        found[bits] = np.clip([stage.extrinsic for stage in stages], -20, 20)
    errors = [relative_error(found[bits], found[None]) for bits in (12, 16, 22)]
    assert errors[0] > errors[1] > errors[2]
    assert np.less(errors, [0.2, 0.03, 0.003]).all(), errors


def test_an_overloaded_link_does_not_fail_as_the_noise_vanishes():
    link, pattern = SMALL | {"users": 4, "antennas": 2, "bits_per_symbol": 2}, "(mmse_pic D)*3"
    link |= {"code": {"name": "nr", "rate": 0.34}}
    pattern = in_bits(pattern, 16).replace(DECODER, "ldpc:4[schedule=layered,rule=offset,bits=6]")
    noisy, clean = duidd.simulate(link, pattern, ebno=[8, 40], frames=100).points
    assert clean.block_errors < noisy.block_errors < 60


def test_the_floor_of_an_integer_detector_is_found():
    setup = bench(users=4, bits_per_symbol=6)
    receiver = setup.receiver("lmmse[inner_bits=10] ldpc:4[schedule=layered]")
    assert "inner_bits first" in floor_caution(
        Simulator(setup, receiver, receiver.starting_values()), 20, 0.6
    )


def test_both_engines_give_the_same_integers_and_gradients_that_pass_straight_through():
    setup, first = bench(csi="ls"), "serial loco_pic[inner_bits=12,input_bits=8]"
    receiver = setup.receiver(f"{first} {DECODER} block_pic[inner_bits=12,bits=7,step=0.3] {DECODER}")
    samples, values, shape = draw(setup, 1.0, 4), nudged(receiver), setup.link.shape
    values["stage2.decoder.step"] *= np.float32(1.2)
    loss, found = BinaryCrossEntropy(core.Options(), shape), []
    with bridge.uncompiled():
        for engine in (ENGINES["kernels"](shape), ENGINES["tensorflow"](shape, jit=False)):
            gradient = receiver.loss_and_gradient(engine, samples, values, loss)[1]
            reception = receiver.run(engine, samples, values, observer=(trace := WholeTrace()))
            found.append((np.array(trace.history), reception.overflows, gradient))
    assert np.array_equal(found[0][0], found[1][0])
    assert found[0][1] == found[1][1]
    assert relative_error(flat(found[0][2], values), flat(found[1][2], values)) < 1e-2
    assert all(
        found[0][2][name] for name in ("stage1.detector.zeta", "stage2.exchange.alpha", "frontend.eta")
    )


def test_scales_are_stored_found_if_lacking_and_heeded(tmp_path):
    setup, pattern = bench(), in_bits("lmmse D loco_pic D", 12)
    receiver, name = setup.receiver(pattern), "stage2.detector.word_scales"
    start = receiver.starting_values()
    stored = setup.weights(receiver, start | {name: start[name] - 4})
    stored.save(tmp_path / "tight.json")
    tight, right = (
        duidd.simulate(SMALL, ebno=2, frames=50, **given)
        for given in ({"weights": tmp_path / "tight.json"}, {"pattern": pattern})
    )
    assert tight.points[0].overflows > 100 * (right.points[0].overflows + 0.1)
    assert "overflows" in tight._table().header

    larger = Weights(pattern, {"stage2.detector.zeta": 30.0}).values_for(receiver)
    assert (larger[name] - start[name]).max() >= 4
    for elsewhere in (bench(**keys).receiver(pattern) for keys in ({"users": 3}, {"antennas": 16})):
        assert np.array_equal(stored.values_for(elsewhere)[name], elsewhere.starting_values()[name])


def test_a_multiplication_costs_by_its_widths_and_a_blocks_work_once():
    def cost(detector, **keys):
        return bench(**keys).receiver(f"lmmse[inner_bits=16] ldpc:1 {detector} ldpc:1").cost()

    def of_lmmse(options):
        found = bench().receiver(f"lmmse[{options}] ldpc:1").cost()
        return found.detector_mults, found.operations - found.decoder_operations

    (mults, wide), (same, narrow) = of_lmmse("inner_bits=16"), of_lmmse("inner_bits=8")
    assert (same, wide, narrow) == pytest.approx((mults, mults * 12 / 4, mults * 12 / 16), abs=1)
    gram_and_matched = 2 * 4 * 2 * 2 + 4 * 4 * 2 * 4
    assert wide - of_lmmse("inner_bits=16,input_bits=8")[1] == pytest.approx(
        gram_and_matched * 12 * 3 / 16, abs=1
    )
    saved = [
        cost("mmse_pic[inner_bits=16]", data_symbols=t).detector_mults
        - cost("block_pic[inner_bits=16]", data_symbols=t).detector_mults
        for t in (3, 5, 7)
    ]
    assert saved[2] - saved[1] == saved[1] - saved[0] > 0


def test_what_has_no_integer_form_is_refused_by_name():
    def over_subcarriers(self, observation, prior, params):
        return prior - tf.reduce_mean(prior, 2, keepdims=True)

    def squashed(self, history, params):
        return tf.tanh(history[-1].posterior)

    duidd.register(type("Squashed", (Linear,), {"name": "squashed", "prior": squashed}))
    duidd.register(type("Weakest", (Serial,), {"name": "weakest", "priority": lambda *_: None}))
    for detect, pattern, keys, message in [
        (over_subcarriers, "own D", {}, "detector 'own'.*line .*combines different resource elements"),
        (lambda self, seen, prior, params, state: (prior, state), "own D", {}, "'own'.*keeps a state"),
        (lambda self, seen, prior, params: prior + seen.n0[:, None, None, None, None], "own D", {}, "n0"),
        (odd_one, "lmmse D", {"waveform": "spread"}, "'lmmse'.*waveform 'spread'"),
        (odd_one, "lmmse D squashed mf_pic D", {}, "exchange 'squashed'.*weighted sum"),
        (odd_one, "weakest mf_pic D", {}, "scheduler 'weakest'.*order_in_integers"),
    ]:
        own_detector(detect)
        with pytest.raises(duidd.InputError, match=message):
            bench(**keys).receiver(in_bits(pattern, 12))
