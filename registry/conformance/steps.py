"""Checks of the blocks that a pattern names. Cases share a batch where they can, which keeps them quick."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import astuple

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.engines.kernels import bridge
from duidd.core.engines.kernels.engine import KernelEngine
from duidd.core.graph.parameters import same_values
from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.reports import require_within_cost
from duidd.core.link.link import Link
from duidd.core.support.errors import DuiddError, InputError
from duidd.core.support.lazy import tf
from duidd.registry.conformance.speed import speed
from duidd.registry.conformance.subject import (
    Breach,
    Subject,
    draw,
    engines_agree,
    joined,
    relative_error,
)
from duidd.registry.conformance.trial import Trial, beliefs, trials

_CROWD = 24  # frames; more than an engine gives a definition at once


def shapes(subject: Subject) -> None:
    estimated = {} if subject.link().shape.carries_pilots else {"csi": "ls"}
    for link, frames in ((subject.link(), 1), (subject.link(**estimated, antennas=5), 3)):
        samples = draw(link, 5.0, frames=frames)
        for trial in trials(subject, link):
            try:
                trial(samples, beliefs(samples, 2))
            except DuiddError as error:
                raise Breach(str(error)) from None
            except (tf.errors.InvalidArgumentError, ValueError, RuntimeError) as error:
                raise Breach(
                    f"{str(error)[:300]}; take sizes from self.link, "
                    "and let the channel's axes of length 1 broadcast"
                ) from None


def sign(subject: Subject) -> None:
    link = subject.link()
    samples = draw(link, 25.0)
    for trial in trials(subject, link, starting=True):
        output = trial(samples, beliefs(samples, 12))
        carried = np.tile(link.carries_bit, output.shape[-1] // link.shape.n)
        sent = np.tile(np.asarray(samples.code_bits), output.shape[-1] // link.shape.n)
        wrong = np.mean(((output > 0) != sent)[:, carried])
        if wrong > (0.3 if trial.step.place.stage == 1 else 0.1):
            raise Breach(
                f"{wrong:.0%} of its signs are wrong at 25 dB; an LLR is log P(1)/P(0), positive for a 1, "
                "and bits keep their order"
            )


def extrinsic(subject: Subject) -> str | None:
    link = subject.link()
    samples, trial, bits = draw(link, 3.0), trials(subject, link)[-1], link.shape.bits_per_symbol
    if not trial.step.extrinsic:
        return "not claimed"
    owns = [
        np.s_[:, user, bit::bits] for user, bit in itertools.product(range(link.shape.users), range(bits))
    ]
    priors = np.stack([beliefs(samples, 1)] * (len(owns) + 1))
    for prior, own in zip(priors[1:], owns, strict=True):
        prior[own] += 3
    before, *changed = np.split(trial(joined([samples] * len(priors)), np.concatenate(priors)), len(priors))
    for after, own in zip(changed, owns, strict=True):
        if (
            relative_error(after[own] * link.carries_bit[own[1:]], before[own] * link.carries_bit[own[1:]])
            > 1e-3
        ):
            raise Breach(
                "a bit's output depends on its own prior; "
                "subtract the prior or leave it out of demapping, or set `extrinsic = False`"
            )
    return None


def independence(subject: Subject) -> None:
    """A frame alone, and as the last of many."""
    link = subject.link()
    alone, others = draw(link, 3.0, frames=1), draw(link, 12.0, first_frame=100, frames=_CROWD)
    llr = beliefs(alone, 2)
    among_others = joined([others, alone]), np.concatenate([-3 * beliefs(others, 2), llr])
    for trial in trials(subject, link):
        if relative_error(trial(*among_others)[-1], trial(alone, llr)[0]) > 1e-5:
            raise Breach(
                "a frame's output changes with the other frames, their number or its place among them; "
                "give every reduction an axis, and never axis 0"
            )


def _hard_cases(subject: Subject) -> Iterator[tuple[Link, dict[str, Samples]]]:
    link = subject.link()
    cases = {f"{ebno_db:g} dB": draw(link, ebno_db) for ebno_db in (-20.0, 20.0, 60.0, 100.0)}
    if subject.block.kind in ("exchange", "decoder"):
        yield link, cases
        return
    for ebno_db, (what, gain) in itertools.product(
        (0.0, 100.0), (("a silent user", 0), ("two equal users", 1))
    ):
        samples = cases[f"{ebno_db:g} dB with {what}"] = draw(link, ebno_db)
        h = samples.estimate.h
        h[..., -1] = gain * h[..., 0]
    yield link, cases
    crowded = subject.link(antennas=1)
    with contextlib.suppress(InputError):  # a detector may refuse such a link
        subject.receiver(crowded)
        yield (
            crowded,
            {
                f"{ebno_db:g} dB with more users than antennas": draw(crowded, ebno_db)
                for ebno_db in (0.0, 100.0)
            },
        )


def _not_finite(trial: Trial, samples: Samples) -> str | None:
    certainty = np.minimum(1 / samples.n0, 1e7)[:, None, None]
    output, gradients, _ = trial.gradients(samples, beliefs(samples, certainty))
    found = {"the output": output} | {f"the gradient of {name}": each for name, each in gradients.items()}
    return next((what for what, values in found.items() if not np.isfinite(values).all()), None)


def finite(subject: Subject) -> None:
    for link, cases in _hard_cases(subject):
        for trial in trials(subject, link):
            for case, samples in cases.items() if _not_finite(trial, joined(list(cases.values()))) else ():
                if what := _not_finite(trial, samples):
                    raise Breach(
                        f"{what} is NaN or infinite at {case}; bound divisors, and the arguments of log, "
                        "sqrt and exp, from below and above"
                    )


def gradients(subject: Subject) -> str | None:
    link = subject.link()
    samples, steps = draw(link, 3.0), trials(subject, link)
    found = [trial.gradients(samples, beliefs(samples, 2))[1:] for trial in steps]
    for variable in (variable for _, unseen in found for variable in unseen):
        raise Breach(
            f"it uses a trainable variable of shape {tuple(variable.shape)} ('{variable.name}') that "
            "would be neither trained nor saved; make a real one, or its Keras layer, an attribute of the "
            "step in __init__ (inside a layer, by add_weight), or else set trainable=False"
        )
    for name in dict.fromkeys(name for trial in steps for name in trial.params if name not in trial.buffers):
        if not any(np.any(each.get(name, 0)) for each, _ in found):
            raise Breach(
                f"the parameter '{name}' gets no gradient; "
                f"use params['{name}'] in operations that have one, or do not declare it"
            )
    if not same_values(*(subject.receiver(link).starting_values() for _ in range(2))):
        raise Breach("its starting values change from run to run; give Parameter a function of a generator")
    return None if steps[-1].params else "no parameters"


def estimates(subject: Subject) -> None:
    link = subject.link()
    samples, truth = draw(link, 25.0), draw(subject.link(csi="perfect"), 25.0).h
    for trial in trials(subject, link, starting=True):
        (h, err_var), covariance, *_ = trial.run(samples, beliefs(samples, 12))[0]
        if covariance is not None and np.linalg.eigvalsh(covariance).min() < -1e-5 * np.abs(covariance).max():
            raise Breach(
                "its noise covariance has a negative eigenvalue; build it as a sum of outer products"
            )
        if np.min(err_var) < 0:
            raise Breach("its error variance is negative; bound it from below")
        if (error := relative_error(*np.broadcast_arrays(h, truth))) > 0.5:
            raise Breach(
                f"its estimate is {error:.0%} off the channel at 25 dB; start close to the estimate that "
                "it is given, and keep the axes [frame, symbol, subcarrier, antenna, user]"
            )


def orders(subject: Subject) -> None:
    link = subject.link()
    if any(trial.params for trial in trials(subject, link)):
        raise Breach("an order has no gradient, so a scheduler cannot have parameters; use options")
    receiver, samples = subject.receiver(link), draw(link, 30.0)
    with bridge.uncompiled():
        info = receiver.run(KernelEngine(link.shape), samples, receiver.starting_values()).info
    if np.any((info > 0) != samples.info_bits):
        raise Breach("frames are not decoded at 30 dB; `group` must be the number of users in a turn")


def _reported_work(subject: Subject) -> str | None:
    """On hopeless, doubtful and clean frames, and for a detector with no, some and all blocks decoded."""
    link, found = subject.link(), list[float]()
    samples = joined([draw(link, level, frames=2) for level in (-20.0, 3.0, 30.0)])
    llr, users = beliefs(samples, np.repeat([0.1, 3, 60], 2)[:, None, None]), link.shape.users
    for trial in trials(subject, link):
        for decoded in (0, 1, users) if subject.block.kind == "detector" else (0,):
            trial.decoded = np.arange(users) < decoded
            try:
                trial.run(samples, llr)
                shares = {name: np.asarray(each) for name, each in trial.reported.items()}
                require_within_cost(trial.step, shares)
            except DuiddError as error:
                raise Breach(str(error)) from None
            found += [mean for each in shares.values() for mean in each.mean(axis=1)]
    return f"its frames report {min(found):.0%} to {max(found):.0%} of it" if found else None


def cost(subject: Subject) -> str | None:
    link, totals, found = subject.link(), [], Cost()
    if subject.on_uplink:  # each pair is one link and another with more symbols
        sizes = [subject.link(**{"pusch.symbol_allocation": [0, count]}) for count in (7, 14)]
    else:
        sizes = [link, subject.link(data_symbols=2 * link.shape.data_symbols)]
    for sized in sizes:
        for trial in trials(subject, sized):
            found = trial.step.cost()
            if not isinstance(found, Cost) or not all(
                0 <= count < math.inf
                for count in (
                    *astuple(found)[:3],
                    *found.shared.values(),
                    found.operations,
                    found.decoder_operations or 0,
                    found.memory_bits or 0,
                )
            ):
                raise Breach(f"cost() gave {found!r}; return a Cost of finite counts that are not negative")
        totals.append(
            found.decoder_edge_updates or found.decoder_operations or found.operations
            if subject.block.kind == "decoder"
            else found.detector_mults + sum(found.shared.values())
        )
    if subject.block.kind == "refiner" and not found.operations > 0:
        raise Breach("its cost has no `operations`; count those of a frame")
    if subject.block.kind == "decoder" and not totals[0]:
        raise Breach("its cost is zero; with no Tanner graph, state Cost(decoder_operations=…) for a frame")
    each_symbol_apart = subject.block.kind == "detector" and trial.step.link.time_varying
    grows = totals[0] < totals[1] or each_symbol_apart
    if subject.block.kind in ("detector", "decoder") and not (totals[0] > 0 and grows):
        raise Breach(
            f"its cost is {totals[0]:g}, and {totals[1]:g} with twice the symbols; "
            "count the work of all link.coherence resource elements"
        )
    may_report = subject.block.kind == "decoder" or getattr(subject.block, "adapts_work", False)
    return _reported_work(subject) if may_report else None


_COMMON: list[Callable[[Subject], str | None]] = [
    shapes,
    sign,
    independence,
    finite,
    gradients,
    cost,
    engines_agree,
]
CHECKS: dict[str, list[Callable[[Subject], str | None]]] = {
    "detector": [*_COMMON[:2], extrinsic, *_COMMON[2:], speed],
    "exchange": _COMMON,
    "decoder": _COMMON,
    "refiner": [shapes, estimates, *_COMMON[2:]],
    "scheduler": [shapes, orders, independence, finite, cost, engines_agree],
}
