"""Plugins that ask which blocks hold and report their work, against counts by hand."""

import numpy as np
import pytest
from slots import uplink
from support import bench, draw, history

import duidd
from duidd import core
from duidd.core import tf
from duidd.core.maths.parity import crc_holds, is_codeword
from duidd.plugins.detectors.mmse_pic import MmsePic

FRAMES, FIRST_TRY = 10, "ldpc:3[schedule=layered,rule=normalized]"


class Retry(core.MessagePassing):
    name = "retry"

    def __init__(self, options, link, place):
        super().__init__(options, link, place)
        self.layered = True

    def message_weights(self, params):
        return core.MessageWeights(scale=0.8)

    def decode(self, llr, state, params):
        first = self.pass_messages(llr, state, self.message_weights(params))
        failed = ~(self.crc_holds(first) if self.has_crc else self.checks_hold(first))
        self.report_work(iterations=self.place.iterations * (1 + tf.cast(failed, tf.float32)))
        return first

    def cost(self):
        return core.Cost(
            decoder_iterations=2 * self.place.iterations, decoder_operations=1000 * self.link.users
        )


class Sparing(MmsePic):
    name = "sparing"
    adapts_work = True

    def detect(self, observation, prior, params):
        self.report_work(core.ops.cast(~observation.decoded, core.ops.float32) * 500)
        return super().detect(observation, prior, params)

    def cost(self):
        return core.Cost(500 * self.link.users)


def passed(setup, pattern, samples, early_exit=False):
    """The iterations and the operations of all frames."""
    receiver, engine = setup.receiver(pattern), setup.new_engine()
    engine.jit = False
    work = receiver.run(engine, samples, receiver.starting_values(), early_exit).work
    return work.iterations, receiver.bill.operations(work.frames, work.shares), receiver.cost()


def failures(setup, samples):
    """[frame, user], of the first try: against what was sent, so no check and no CRC takes part."""
    receiver = setup.receiver(f"lmmse {FIRST_TRY}")
    wrong = (
        receiver.run(setup.new_engine(), samples, receiver.starting_values()).info > 0
    ) != samples.info_bits
    if not setup.link.shape.dmrs:
        posterior = history(receiver, setup.new_engine(), samples)[-1].posterior
        wrong = np.concatenate([wrong, (posterior > 0) != samples.code_bits], axis=2)
    assert 0 < wrong.any(axis=2).mean() < 1
    return wrong.any(axis=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "engine"), [("paper", "kernels"), ("paper", "tensorflow"), ("plain", "kernels")]
)
def test_the_charge_is_the_count_by_hand(link, engine):
    duidd.register(Retry), duidd.register(Sparing)
    setup, on_kernels = (
        bench(engine=each) if link == "paper" else uplink(link, each) for each in (engine, "kernels")
    )
    samples = draw(setup, 0.0 if link == "paper" else 7.0, FRAMES)
    failed, shape = failures(on_kernels, samples), setup.link.shape
    iterations, operations, worst = passed(setup, "lmmse retry:3", samples)
    assert iterations == 3 * (failed.size + failed.sum())
    assert operations == pytest.approx(FRAMES * worst.operations - 500 * (~failed).sum(), abs=FRAMES)
    assert worst.decoder_iterations == 6
    _, operations, worst = passed(setup, f"lmmse {FIRST_TRY} sparing {FIRST_TRY}", samples)
    spared = 500 * (~failed).sum() * shape.resource_elements / shape.coherence
    assert operations == pytest.approx(FRAMES * worst.operations - spared, abs=FRAMES)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda ones: 11 * ones, "1.1 times the `operations` that it declares"),
        (lambda ones: -ones, "a negative number"),
        (lambda ones: ones * np.nan, "NaN"),
        (lambda ones: ones[0, 0], r"shape \(\); it must be \[frame\] or"),
    ],
)
def test_a_bad_report_is_named(work, message):
    pytest.importorskip("torch")

    @duidd.register
    class Boastful(core.TorchDecoder):
        name = "boastful"

        def decode(self, llr, state, params):
            self.report_work(operations=work(llr.new_ones(llr.shape[:2])))
            return core.Decoded(llr, llr[..., : self.place.code.k])

        def cost(self):
            return core.Cost(decoder_iterations=1, decoder_operations=10 * self.link.users)

    with pytest.raises(core.DuiddError, match=message):
        passed(setup := bench(), "serial lmmse boastful", draw(setup), early_exit=True)


@pytest.mark.parametrize("blocks", [4, 18, 30])  # of resources: each of the three CRCs
def test_the_crc_is_that_of_the_transmitter(blocks):
    setup = uplink("plain", **{"pusch.n_size_bwp": blocks})
    decoder, bits = setup.receiver("lmmse ldpc").stages[0].decoder, draw(setup, frames=1).info_bits[0, 0]
    llr = 2.0 * bits.reshape(decoder.link.users, -1) - 1
    assert (decoder.place.crc[0], len(llr)) == {4: (16, 1), 18: (24, 1), 30: (24, 2)}[blocks]
    assert crc_holds(decoder.place.crc, llr).all()
    llr[:, 5] *= -1
    assert not crc_holds(decoder.place.crc, np.concatenate([llr, 0 * llr])).any()


def test_checks_hold_where_parity_bits_are_not_sent():
    setup = bench(**{"code.rate": 0.9})
    samples, graph = draw(setup), setup.link.code.graph
    assert len({*graph.sent, *graph.info, *graph.known_zero}) < graph.variable_count - graph.dropped_checks
    sent, info = 2.0 * samples.code_bits - 1, 2.0 * samples.info_bits - 1
    assert is_codeword(graph, sent, info).all()
    info[..., 0] *= -1
    assert not is_codeword(graph, sent, info).any()
