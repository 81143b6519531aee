"""What a block costs and may skip follows from its definition, and never from whether it has a kernel."""

import numpy as np
import pytest
from slots import scenario
from support import bench, draw

import duidd
from duidd import core
from duidd.core.engines.kernels import bridge
from duidd.plugins.decoders.bcjr import Bcjr
from duidd.plugins.detectors.mmse_pic import MmsePic
from duidd.plugins.exchanges.linear import Linear

CROWDED = {"users": 4, "antennas": 4, "subcarriers": 12, "data_symbols": 8, "bits_per_symbol": 2}


class SameDetector(MmsePic):
    name = "same_pic"

    def detect(self, observation, prior, params):
        return super().detect(observation, prior, params)


class SameExchange(Linear):
    name = "same_linear"

    def decoder_input(self, history, prior, extrinsic, params):
        return super().decoder_input(history, prior, extrinsic, params)


class SameDecoder(Bcjr):
    name = "same_bcjr"

    def decode(self, llr, state, params):
        return super().decode(llr, state, params)


class Pooling(Linear):
    """It looks at all users, so it must be given the settled ones too."""

    name = "pooling"

    def decoder_input(self, history, prior, extrinsic, params):
        return extrinsic + 0.2 * core.tf.reduce_mean(extrinsic, 1, keepdims=True)


class Weighing(core.MessagePassing):
    name = "weighing"

    class Options(core.Options):
        rule: str = "minsum"

    def parameters(self):
        return {"scale": core.Parameter(0.8)}

    def message_weights(self, params):
        return {
            "minsum": core.MessageWeights(),
            "normalized": core.MessageWeights(params["scale"]),
            "offset": core.MessageWeights(params["scale"], 0.4),
            "edge": core.MessageWeights(
                params["scale"] * core.tf.ones(len(self.place.code.graph.base_edges))
            ),
        }[self.options.rule]


class OwnDecode(Weighing):
    name = "own_decode"

    def decode(self, llr, state, params):
        return self.pass_messages(llr, state, core.MessageWeights())


def received(setup, pattern, level=2.0):
    receiver, engine = setup.receiver(pattern), setup.new_engine()
    engine.jit = False
    with bridge.uncompiled():
        found = receiver.run(engine, draw(setup, level, 20), receiver.starting_values(), early_exit=True)
    operations = receiver.bill.operations(found.work.frames, found.work.shares)
    return receiver.cost(), found.work.iterations, operations, np.asarray(found.info)


@pytest.mark.parametrize(
    ("plugin", "built_in", "pattern"),
    [
        (SameDetector, "mmse_pic", "serial ({} ldpc:3)*2"),
        (SameExchange, "linear", "lmmse ldpc:3 {} mmse_pic ldpc:3"),
    ],
)
def test_a_plugin_that_only_calls_a_built_in_is_charged_as_it_is(plugin, built_in, pattern):
    duidd.register(plugin)
    setup = bench(CROWDED)
    (*ours, llr), (*theirs, expected) = (
        received(setup, pattern.format(each)) for each in (plugin.name, built_in)
    )
    assert ours == theirs
    assert ours[2] < 20 * ours[0].operations
    assert np.array_equal(llr > 0, expected > 0)


def test_message_passing_is_charged_for_the_weights_that_it_gives():
    duidd.register(Weighing)
    for rule in ("minsum", "normalized", "offset", "edge"):
        options = "normalized,weights=edge" if rule == "edge" else rule
        ours, theirs = (
            duidd.cost(CROWDED, f"lmmse {each}").decoder_operations
            for each in (f"weighing:3[rule={rule}]", f"ldpc:3[rule={options}]")
        )
        assert ours == theirs


@pytest.mark.parametrize("link", [CROWDED, scenario("mixed")], ids=["paper", "uplink"])
def test_a_decode_of_ones_own_exits_early_by_the_codes_checks(link):
    """With one iteration a stage, the built-in cannot stop sooner within a call."""
    duidd.register(OwnDecode)
    duidd.register(Weighing)
    setup = bench(link)
    (_, ours, _, llr), (_, theirs, _, expected) = (
        received(setup, f"serial (mmse_pic {name}:1)*3 mmse_pic weighing:1", 14.0)
        for name in ("own_decode", "ldpc")
    )
    assert ours == pytest.approx(theirs)
    assert ours < 0.8 * 4 * 20 * len(setup.link.payloads)
    assert np.array_equal(llr > 0, expected > 0)


def test_a_last_decoder_without_a_kernel_leaves_out_the_settled_users():
    duidd.register(SameDecoder)
    duidd.register(SureOfTheFirst)
    setup = bench(CROWDED | {"code": "conv"})
    (*ours, llr), (*theirs, expected) = (
        received(setup, f"lmmse sure mmse_pic {name}") for name in ("same_bcjr", "bcjr")
    )
    assert ours == theirs
    assert ours[1] == 20 * (4 + 3)
    np.testing.assert_allclose(llr, expected, rtol=1e-3, atol=1e-3)


class SureOfTheFirst(SameDecoder):
    name = "sure"

    def succeeded(self, decoded):
        return core.tf.broadcast_to(core.tf.range(4) == 0, decoded.info.shape[:2])


def test_a_block_that_looks_at_all_users_still_sees_them():
    duidd.register(Pooling)
    pattern = "lmmse ldpc:3 pooling mmse_pic ldpc:1"
    (*ours, llr), (*theirs, expected) = (
        received(bench(CROWDED, each), pattern) for each in ("kernels", "tensorflow")
    )
    assert ours == theirs
    np.testing.assert_allclose(llr, expected, rtol=1e-2, atol=1e-2)


def test_measured_iterations_are_those_that_the_cost_states():
    @duidd.register
    class Twice(core.MessagePassing):
        name = "twice"

        def message_weights(self, params):
            return core.MessageWeights(scale=0.8)

        def decode(self, llr, state, params):
            weights = self.message_weights(params)
            return self.pass_messages(llr, self.pass_messages(llr, state, weights).state, weights)

        def cost(self):
            return core.Cost(decoder_iterations=2 * self.place.iterations, decoder_operations=1000)

    cost, iterations, operations, _ = received(bench(CROWDED), "lmmse twice:3")
    assert (iterations / (20 * 4), operations / 20) == (6, pytest.approx(cost.operations))
