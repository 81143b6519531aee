"""Checks of codes, channels, estimators and losses."""

from collections.abc import Callable

import numpy as np

from duidd.core.air.channels import drawn, undeclared_motion
from duidd.core.engines.kernels.engine import KernelEngine
from duidd.core.engines.tensorflow import definitions
from duidd.core.graph.observer import WholeTrace
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.core.support.errors import DuiddError, InputError, NumericalError
from duidd.core.support.lazy import tf
from duidd.registry.conformance.subject import Breach, Subject, draw, engines_agree, relative_error


def shapes(subject: Subject) -> None:
    link = subject.link()
    try:
        samples = draw(link, 5.0)
        if subject.block.kind == "loss":
            bits = tf.constant(samples.info_bits, tf.float32)
            definitions.loss(subject.loss(link), {}, bits, bits)
    except InputError:
        raise
    except DuiddError as error:
        raise Breach(str(error)) from None


def independence(subject: Subject) -> None:
    link = subject.link()
    together, alone = draw(link, 5.0), draw(link, 5.0, first_frame=2, frames=1)
    if any(relative_error(getattr(alone, name)[0], getattr(together, name)[2]) > 1e-5 for name in "yh"):
        raise Breach(
            "a frame differs with its batch; treat frames apart, and take random numbers only from `random`"
        )


def finite(subject: Subject) -> None:
    link = subject.link()
    for ebno_db in (-20.0, 20.0, 100.0):
        try:
            draw(link, ebno_db)
        except NumericalError as error:
            raise Breach(f"{error} at {ebno_db:g} dB; bound its divisors") from None


def motion(subject: Subject) -> None:
    source = subject.link().channel
    if fault := undeclared_motion(source, drawn(source, FrameRandom(0, Purpose.TUNE, 0, 4))):
        raise Breach(fault)


def decodes(subject: Subject) -> None:
    link = subject.link()
    receiver, samples = subject.receiver(link), draw(link, 30.0)
    values, trace = receiver.starting_values(), WholeTrace()
    reception = receiver.run(KernelEngine(link.shape), samples, values, observer=trace)
    wrong_coded_bits = link.carried((trace.history[-1].posterior > 0) != samples.code_bits)
    if link.bit_errors(reception.info, samples).any() or wrong_coded_bits.any():
        with_graph = "make encode() satisfy `graph`, with `sent` and `info` in its order"
        without = f"make encode() and the decoder of '{receiver.pattern}' agree, or give another --pattern"
        mend = (
            (with_graph if link.code.graph else without)
            if subject.block.kind == "code"
            else "divide by pilots.value, and return [frame, user, antenna, 1, subcarrier]"
        )
        raise Breach(f"frames are not decoded at 30 dB; {mend}")


def sign(subject: Subject) -> None:
    link = subject.link()
    loss, bits = subject.loss(link), tf.constant(draw(link, 0.0).info_bits, tf.float32)
    values = []
    for size in (-1e7, -5.0, 5.0, 1e7):
        with tf.GradientTape() as tape:
            tape.watch(llr := size * (2 * bits - 1) * tf.linspace(0.05, 1.95, bits.shape[-1]))
            values.append(tf.reduce_mean(loss.loss(llr, bits)))
        gradient = tape.gradient(values[-1], llr, unconnected_gradients="zero").numpy()
        if not np.isfinite([values[-1], gradient.sum()]).all() or (size == -5 and not gradient.any()):
            raise Breach(
                f"the loss or its gradient is NaN, infinite or absent at LLRs of {size:g}; "
                "build on tf.nn.softplus"
            )
    if not values[1] > values[2]:
        raise Breach("wrong LLRs cost no more than right ones; an LLR is log P(1)/P(0), positive for a 1")


CHECKS: dict[str, list[Callable[[Subject], str | None]]] = {
    "code": [shapes, independence, decodes],
    "channel": [shapes, independence, finite, motion],
    "estimator": [shapes, independence, finite, decodes],
    "loss": [shapes, sign, engines_agree],
}
