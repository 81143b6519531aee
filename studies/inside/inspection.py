"""What a receiver's LLRs are worth after each step, and its EXIT curves."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from duidd.core.air.samples import Samples
from duidd.core.graph.engine import Engine
from duidd.core.graph.observer import WholeTrace
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver, Reception
from duidd.core.graph.stages import Stage
from duidd.core.interfaces.exchange import StageLLRs
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.link import Part, Supply
from duidd.core.support.progress import progress
from duidd.studies.inside import beliefs
from duidd.studies.setup.bench import Bench
from duidd.studies.simulation.statistics import Counts, summarize
from duidd.studies.support.threads import spans, thread_map

_HALF, _STEP = 120, 0.05  # bins on either side of zero, and their width in asinh(LLR)
_SIGMAS = (0.0, 0.8, 1.4, 1.8, 2.1, 2.4, 2.8, 3.4, 4.4, 8.0)  # of the Gaussian LLRs that EXIT curves are fed
_EXIT_BITS = 400_000


@dataclass(frozen=True)
class Histogram:
    counts: np.ndarray  # [bit, bin]
    sums: np.ndarray  # of the LLRs in each bin

    @classmethod
    def of(cls, llr: np.ndarray, bits: np.ndarray) -> "Histogram":
        bins = (np.floor(np.arcsinh(llr.ravel()) / _STEP).clip(-_HALF, _HALF - 1) + _HALF).astype(np.int64)
        counts = np.bincount(2 * bins + bits.ravel(), minlength=4 * _HALF).reshape(-1, 2).T
        return cls(counts, np.bincount(bins, llr.ravel(), 2 * _HALF))

    def __add__(self, other: "Histogram") -> "Histogram":
        return Histogram(self.counts + other.counts, self.sums + other.sums)

    @property
    def centres(self) -> np.ndarray:
        return np.asarray(self.sums / np.maximum(self.counts.sum(axis=0), 1))

    @property
    def ber(self) -> float:
        return float((self.counts[0, _HALF:].sum() + self.counts[1, :_HALF].sum()) / self.counts.sum())

    @property
    def information(self) -> float:
        """Between a bit and its LLR's bin. It does not take the LLRs at their word."""
        joint = self.counts / self.counts.sum()
        return float(
            special.rel_entr(joint, np.outer(joint.sum(axis=1), joint.sum(axis=0))).sum() / np.log(2)
        )

    @property
    def scale(self) -> float | None:
        """The factor on the LLRs that gives the least cross-entropy. None if no bit is wrong."""
        if not self.ber:
            return None

        def entropy(log_scale: float) -> float:
            return float(
                (self.counts * np.logaddexp(0, np.exp(log_scale) * self.centres * [[1], [-1]])).sum()
            )

        return float(np.exp(optimize.minimize_scalar(entropy, bounds=(-8, 8), method="bounded").x))


@dataclass(frozen=True)
class StageReport:
    """Information is in bits a coded bit, of the detector's extrinsic LLRs and the decoder's posterior.

    `estimate_error_db` and `interference_left_db` are those of `beliefs.py`, and None where the channel is
    exact or nobody interferes.
    """

    stage: int
    steps: str
    bler: float | None  # None without a decoder
    bler_low: float | None
    bler_high: float | None
    detector_information: float
    decoder_information: float
    detector_scale: float | None  # that would calibrate the LLRs; under 1 they are overconfident
    decoder_scale: float | None
    detector_ber: float
    estimate_error_db: float | None = None
    interference_left_db: float | None = None


@dataclass(frozen=True)
class _Tally:
    """One stage's sums over some frames."""

    detected: Histogram
    decoded: Histogram
    counts: Counts
    mismatch: np.ndarray  # see `beliefs.mismatch`

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(**{name: part + getattr(other, name) for name, part in vars(self).items()})

    def report(self, stage: Stage, level: float, supply: Supply | None) -> StageReport:
        point = summarize(level, self.counts, supply=supply) if stage.decoder else None
        named = (step for step in stage.steps if step not in (stage.scheduler, stage.exchange))
        return StageReport(
            stage.number,
            " ".join(
                step.name + f":{step.place.iterations}" * bool(step.default_iterations) for step in named
            ),
            self.counts.block_errors / self.counts.blocks if point else None,
            point.bler_low if point else None,
            point.bler_high if point else None,
            self.detected.information,
            self.decoded.information,
            self.detected.scale,
            self.decoded.scale,
            self.detected.ber,
            *beliefs.in_db(self.mismatch),
        )


def _added(some: list[_Tally], others: list[_Tally]) -> list[_Tally]:
    return [one + other for one, other in zip(some, others, strict=True)]


class _Inspector(WholeTrace):
    def __init__(self, samples: Samples) -> None:
        super().__init__()
        self._samples, self.mismatches = samples, list[np.ndarray]()

    def stage_ended(self, engine: Engine, stage: Stage, llrs: StageLLRs) -> None:
        super().stage_ended(engine, stage, llrs)
        is_new = stage.refiners or not self.mismatches
        self.mismatches.append(
            beliefs.mismatch(self._samples, engine.beliefs()) if is_new else self.mismatches[-1]
        )


def measure_stages(
    bench: Bench, receiver: Receiver, values: Values, level: float, frames: int, seed: int, early_exit: bool
) -> tuple[list[StageReport], list[Histogram]]:
    """The histograms are each stage's detector's and decoder's, in turn."""

    def batch(span: range) -> list[_Tally]:
        parts = bench.link.parts(Purpose.EVALUATE, np.array(span), known_bits=True)
        return functools.reduce(_added, map(tallies_of, parts))

    def tallies_of(part: Part) -> list[_Tally]:
        link, (own, own_values) = part.link, receiver.on(part.link, values)
        samples = link.draw_numbered(seed, Purpose.EVALUATE, part.numbers, level)

        def run(**settings: Any) -> Reception:
            return own.run(bench.new_engine(link.shape), samples, own_values, **settings)

        infos = run(observer=(inspector := _Inspector(samples)), all_stages=True).infos
        trace: WholeTrace = inspector  # it judges the beliefs on all frames, so it runs without early exit
        if early_exit:
            infos = run(early_exit=True, observer=(trace := WholeTrace()), all_stages=True).infos
            infos[-1] = run(early_exit=True).info  # unwatched, it stops by another rule
        sent, ones, tallies = link.carried(samples.code_bits), np.ones(samples.frames, np.int64), []
        for stage, llrs, mismatch in zip(receiver.stages, trace.history, inspector.mismatches, strict=True):
            counts = Counts()
            if stage.decoder:
                errors = link.bit_errors(infos.pop(0), samples)
                counts = Counts.of(samples.frames, link.payloads, part.numbers, ones, errors).of_any_users()
            detected, decoded = (
                Histogram.of(link.carried(llr), sent) for llr in (llrs.extrinsic, llrs.posterior)
            )
            tallies.append(_Tally(detected, decoded, counts, mismatch))
        return tallies

    size, threads = bench.batching(receiver, training=True)
    totals: list[_Tally] = []
    with progress("inspecting", frames) as advance:
        for parts in thread_map(batch, spans(0, frames, size), threads):
            totals = _added(totals, parts) if totals else parts
            advance(size)
    supply = bench.link.supply(Purpose.EVALUATE)
    reports = [
        tally.report(stage, level, supply) for tally, stage in zip(totals, receiver.stages, strict=True)
    ]
    return reports, [histogram for tally in totals for histogram in (tally.detected, tally.decoded)]


class _Feeder(WholeTrace):
    """Gives every detector these LLRs as its prior, and every decoder as its input."""

    def __init__(self, llr: np.ndarray) -> None:
        super().__init__()
        self._llr = llr

    def prior(self, engine: Engine, stage: Stage, prior: Any) -> Any:
        return engine.load(self._llr)

    decoder_input = prior  # type: ignore[assignment]


def exit_curves(
    bench: Bench, receiver: Receiver, values: Values, level: float, seed: int
) -> dict[str, np.ndarray]:
    """[point, (prior's or posterior's information, detector's)] for Gaussian LLRs, by the name of a step.

    A decoder's curve is that of all decoders up to it, on one input.
    """
    frames = max(1, _EXIT_BITS // (bench.link.shape.users * bench.link.shape.n))
    link, numbers = bench.link.commonest_part(Purpose.EVALUATE, frames)
    receiver, values = receiver.on(link, values)
    samples = link.draw_numbered(seed, Purpose.EVALUATE, numbers, level)
    assert samples.code_bits is not None
    bits, noise = samples.code_bits, np.random.default_rng(seed).normal(size=samples.code_bits.shape)

    def information(llr: np.ndarray) -> float:
        return Histogram.of(link.carried(llr), link.carried(bits)).information

    def points(sigma: float) -> dict[str, tuple[float, float]]:
        llr = (sigma**2 * (bits - 0.5) + sigma * noise).astype(np.float32) * link.carries_bit
        receiver.run(bench.new_engine(link.shape), samples, values, observer=(feeder := _Feeder(llr)))
        given, found, iterations = information(llr), {}, 0.0
        for stage, llrs in zip(receiver.stages, feeder.history, strict=True):
            if stage.detector:
                found[stage.detector.name] = given, information(llrs.extrinsic)
            if stage.decoder:
                iterations += stage.decoder_iterations or stage.decoder.place.iterations
                found[f"{stage.decoder.name}:{round(iterations, 2):g}"] = information(llrs.posterior), given
        return found

    taken = list(thread_map(points, _SIGMAS, bench.batching(receiver)[1]))
    return {name: np.array([each[name] for each in taken]) for name in taken[0]}
