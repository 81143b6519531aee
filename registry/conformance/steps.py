"""Checks of detectors, exchanges and decoders. Definitions run eagerly here, one block at a time."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from duidd.core.engines.tensorflow import definitions
from duidd.core.engines.tensorflow.engine import observation_of
from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.exchange import StageLLRs
from duidd.core.link.link import Link
from duidd.core.link.samples import Samples
from duidd.core.support.errors import DuiddError, InputError
from duidd.core.support.lazy import Tensor, tf
from duidd.registry.conformance.subject import Breach, Subject, draw, engines_agree, nudged, relative_error


class _Trial:
    """One of the subject's steps, as a function of samples and of an LLR for every transmitted bit."""

    def __init__(self, step: Any, values: dict[str, Any]) -> None:
        self.step, prefix = step, f"stage{step.place.stage}.{step.kind}."
        self.params = {name: tf.constant(values[prefix + name]) for name in step.parameters()}

    def __call__(self, samples: Samples, llr: Tensor) -> Tensor:
        step, llr = self.step, tf.convert_to_tensor(llr, tf.float32)
        if step.kind == "detector":
            blind = step.place.stage == 1 and not step.oracle
            return definitions.detect(
                step,
                self.params,
                observation_of(samples),
                0 * llr if blind else llr,
            )
        if step.kind == "decoder":
            state = None
            if step.place.has_state:
                earlier = type(step)(step.options, step.link, replace(step.place, stage=1, has_state=False))
                state = earlier.decode(
                    llr,
                    None,
                    {
                        name: tf.constant(np.float32(each.start))
                        for name, each in earlier.parameters().items()
                    },
                ).state
            return definitions.decode(step, self.params, llr, state).posterior
        history = (StageLLRs(0.4 * llr, 0.5 * llr, 2 * llr),) * (step.place.stage - 1)
        prior = definitions.exchange(step, self.params, history)
        return tf.concat([prior, definitions.exchange(step, self.params, history, prior, llr)], -1)

    def gradients(self, samples: Samples, llr: np.ndarray) -> tuple[Tensor, dict[str, Any]]:
        sources = self.params | {"its input": tf.constant(llr)}
        with tf.GradientTape() as tape:
            tape.watch(sources)
            output = self(samples, sources["its input"])
            weighted = tf.reduce_mean(output * np.random.default_rng(1).normal(size=output.shape))
        found = tape.gradient(weighted, sources, unconnected_gradients="zero")
        return output, {name: tf.convert_to_tensor(gradient).numpy() for name, gradient in found.items()}


def _trials(subject: Subject, link: Link, starting: bool = False) -> list[_Trial]:
    receiver = subject.receiver(link)
    values = receiver.starting_values() if starting else nudged(receiver)
    return [_Trial(step, values) for step in receiver.steps if type(step) is subject.block]


def _beliefs(samples: Samples, mean: float) -> np.ndarray:
    """Consistent Gaussian LLRs of the transmitted bits."""
    assert samples.code_bits is not None
    noise = np.random.default_rng(2).normal(size=samples.code_bits.shape) * math.sqrt(2 * mean)
    return ((2.0 * samples.code_bits - 1) * mean + noise).astype(np.float32)


def shapes(subject: Subject) -> None:
    for link, frames in ((subject.link(), 1), (subject.link(csi="ls", antennas=5), 3)):
        samples = draw(link, 5.0, frames=frames)
        for trial in _trials(subject, link):
            try:
                trial(samples, _beliefs(samples, 2))
            except DuiddError as error:
                raise Breach(str(error)) from None
            except (tf.errors.InvalidArgumentError, ValueError) as error:
                raise Breach(
                    f"{str(error)[:300]}; take sizes from self.link, "
                    "and let the channel's axes of length 1 broadcast"
                ) from None


def sign(subject: Subject) -> None:
    link = subject.link()
    samples = draw(link, 25.0)
    for trial in _trials(subject, link, starting=True):
        output = trial(samples, _beliefs(samples, 12)).numpy()
        wrong = np.mean(
            (output > 0) != np.tile(np.asarray(samples.code_bits), output.shape[-1] // link.shape.n)
        )
        if wrong > (0.3 if trial.step.place.stage == 1 else 0.1):
            raise Breach(
                f"{wrong:.0%} of its signs are wrong at 25 dB; an LLR is log P(1)/P(0), positive for a 1, "
                "and bits keep their order"
            )


def extrinsic(subject: Subject) -> str | None:
    link = subject.link()
    samples, trial, bits = draw(link, 3.0), _trials(subject, link)[-1], link.shape.bits_per_symbol
    if not trial.step.extrinsic:
        return "not claimed"
    prior = _beliefs(samples, 1)
    before = trial(samples, prior).numpy()
    for user, bit in itertools.product(range(link.shape.users), range(bits)):
        changed, own = prior.copy(), np.s_[:, user, bit::bits]
        changed[own] += 3
        if relative_error(trial(samples, changed).numpy()[own], before[own]) > 1e-3:
            raise Breach(
                "a bit's output depends on its own prior; "
                "subtract the prior or leave it out of demapping, or set `extrinsic = False`"
            )
    return None


def independence(subject: Subject) -> None:
    link = subject.link()
    samples = draw(link, 3.0)
    mixed = draw(link, 12.0, first_frame=100)
    for name in ("y", "h", "n0"):
        getattr(mixed, name)[0] = getattr(samples, name)[0]
    llr = _beliefs(samples, 2)
    for trial in _trials(subject, link):
        if (
            relative_error(trial(mixed, np.concatenate([llr[:1], -3 * llr[1:]]))[0], trial(samples, llr)[0])
            > 1e-5
        ):
            raise Breach(
                "a frame's output changes with the other frames; give every reduction an axis, "
                "and never axis 0"
            )


def _hard_cases(subject: Subject) -> Iterator[tuple[str, Link, Samples]]:
    link = subject.link()
    for ebno_db in (-20.0, 20.0, 60.0, 100.0):
        yield f"{ebno_db:g} dB", link, draw(link, ebno_db)
    if subject.block.kind != "detector":
        return
    crowded = [subject.link(antennas=1)]
    with contextlib.suppress(InputError):  # a detector may refuse such a link
        subject.receiver(crowded[0])
        yield from (
            (f"{ebno_db:g} dB with more users than antennas", crowded[0], draw(crowded[0], ebno_db))
            for ebno_db in (0.0, 100.0)
        )
    for ebno_db, (what, gain) in itertools.product(
        (0.0, 100.0), (("a silent user", 0), ("two equal users", 1))
    ):
        samples = draw(link, ebno_db)
        samples.h[..., -1] = gain * samples.h[..., 0]
        yield f"{ebno_db:g} dB with {what}", link, samples


def finite(subject: Subject) -> None:
    for case, link, samples in _hard_cases(subject):
        for trial in _trials(subject, link):
            certainty = min(1 / float(samples.n0[0]), 1e7)
            output, gradients = trial.gradients(samples, _beliefs(samples, certainty))
            for what, values in {
                "the output": output,
                **{f"the gradient of {name}": each for name, each in gradients.items()},
            }.items():
                if not np.isfinite(values).all():
                    raise Breach(
                        f"{what} is NaN or infinite at {case}; bound divisors, and the arguments of log, "
                        "sqrt and exp, with tf.maximum"
                    )


def gradients(subject: Subject) -> str | None:
    link = subject.link()
    samples, trials = draw(link, 3.0), _trials(subject, link)
    found = [trial.gradients(samples, _beliefs(samples, 2))[1] for trial in trials]
    for name in dict.fromkeys(name for trial in trials for name in trial.params):
        if not any(np.any(each.get(name, 0)) for each in found):
            raise Breach(
                f"the parameter '{name}' gets no gradient; "
                f"use params['{name}'] in tf operations that have one, or do not declare it"
            )
    return None if trials[-1].params else "no parameters"


def cost(subject: Subject) -> None:
    link, totals = subject.link(), []
    for sized in (link, subject.link(data_symbols=2 * link.shape.data_symbols)):
        for trial in _trials(subject, sized):
            found = trial.step.cost()
            if not isinstance(found, Cost) or not all(
                0 <= count < math.inf for count in (*astuple(found)[:3], *found.shared.values())
            ):
                raise Breach(f"cost() gave {found!r}; return a Cost of finite counts that are not negative")
        totals.append(
            found.decoder_edge_updates
            if subject.block.kind == "decoder"
            else found.detector_mults + sum(found.shared.values())
        )
    if subject.block.kind != "exchange" and not 0 < totals[0] < totals[1]:
        raise Breach(
            f"its cost is {totals[0]:g}, and {totals[1]:g} with twice the symbols; "
            "count the work of all link.coherence resource elements"
        )


_COMMON: list[Callable[[Subject], str | None]] = [
    shapes,
    sign,
    independence,
    finite,
    gradients,
    cost,
    engines_agree,
]
CHECKS = {"detector": [*_COMMON[:2], extrinsic, *_COMMON[2:]], "exchange": _COMMON, "decoder": _COMMON}
