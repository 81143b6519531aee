"""What a receiver's LLRs are worth after each step, and its EXIT curves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from duidd.core.graph.engine import Engine
from duidd.core.graph.observer import WholeTrace
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.stages import Stage
from duidd.core.interfaces.randomness import Purpose
from duidd.core.support.progress import progress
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
    def information(self) -> float:
        """Between a bit and its LLR's bin. It does not take the LLRs at their word."""
        joint = self.counts / self.counts.sum()
        return float(
            special.rel_entr(joint, np.outer(joint.sum(axis=1), joint.sum(axis=0))).sum() / np.log(2)
        )

    @property
    def scale(self) -> float | None:
        """The factor on the LLRs that gives the least cross-entropy. None if no bit is wrong."""
        if self.counts[0, _HALF:].sum() + self.counts[1, :_HALF].sum() == 0:
            return None

        def entropy(log_scale: float) -> float:
            return float(
                (self.counts * np.logaddexp(0, np.exp(log_scale) * self.centres * [[1], [-1]])).sum()
            )

        return float(np.exp(optimize.minimize_scalar(entropy, bounds=(-8, 8), method="bounded").x))


@dataclass(frozen=True)
class StageReport:
    """Information is in bits a coded bit, of the detector's extrinsic LLRs and the decoder's posterior."""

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


def measure_stages(
    bench: Bench, receiver: Receiver, values: Values, level: float, frames: int, seed: int, early_exit: bool
) -> tuple[list[StageReport], list[Histogram]]:
    """The histograms are each stage's detector's and decoder's, in turn."""
    link = bench.link

    def batch(span: range) -> list[Histogram | Counts]:
        samples = link.draw(seed, Purpose.EVALUATE, span.start, len(span), level)
        infos = receiver.run(
            bench.new_engine(), samples, values, early_exit, trace := WholeTrace(), True
        ).infos
        if early_exit:  # the last decoder stops by another rule when nobody reads its posterior
            infos[-1] = receiver.run(bench.new_engine(), samples, values, early_exit).info
        sent, ones = link.carried(samples.code_bits), np.ones(len(span), np.int64)
        wrong = (link.bit_errors(info, samples) for info in infos)
        return [
            *(Histogram.of(link.carried(llr), sent) for each in trace.history for llr in each[::2]),
            *(Counts.of(len(span), link.payloads, np.array(span), ones, each) for each in wrong),
        ]

    size, threads = bench.batching(receiver, training=True)
    totals: list = []
    with progress("inspecting", frames) as advance:
        for parts in thread_map(batch, spans(0, frames, size), threads):
            totals = [one + other for one, other in zip(totals, parts, strict=True)] if totals else parts
            advance(size)
    histograms, counts, reports = totals[: 2 * len(receiver.stages)], totals[2 * len(receiver.stages) :], []
    for number, spec in enumerate(receiver.pattern.stages):
        detected, decoded = histograms[2 * number : 2 * number + 2]
        point = summarize(level, own := counts.pop(0)) if spec.decoder else None
        bler, low, high = (
            (own.block_errors / own.blocks, point.bler_low, point.bler_high) if point else (None, None, None)
        )
        steps = " ".join(
            str(step).partition("[")[0] for step in (*spec.refiners, spec.detector, spec.decoder) if step
        )
        wrong = (detected.counts[0, _HALF:].sum() + detected.counts[1, :_HALF].sum()) / detected.counts.sum()
        figures = detected.information, decoded.information, detected.scale, decoded.scale, float(wrong)
        reports.append(StageReport(number + 1, steps, bler, low, high, *figures))
    return reports, histograms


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
    link = bench.link
    frames = max(1, _EXIT_BITS // (link.shape.users * link.shape.n))
    samples = link.draw(seed, Purpose.EVALUATE, 0, frames, level)
    assert samples.code_bits is not None
    bits, noise = samples.code_bits, np.random.default_rng(seed).normal(size=samples.code_bits.shape)

    def information(llr: np.ndarray) -> float:
        return Histogram.of(link.carried(llr), link.carried(bits)).information

    def points(sigma: float) -> dict[str, tuple[float, float]]:
        llr = (sigma**2 * (bits - 0.5) + sigma * noise).astype(np.float32) * link.carries_bit
        receiver.run(bench.new_engine(), samples, values, observer=(feeder := _Feeder(llr)))
        given, found, iterations = information(llr), {}, 0
        for stage, llrs in zip(receiver.stages, feeder.history, strict=True):
            if stage.detector:
                found[stage.detector.name] = given, information(llrs.extrinsic)
            if stage.decoder:
                iterations += stage.decoder.place.iterations
                found[f"{stage.decoder.name}:{iterations}"] = information(llrs.posterior), given
        return found

    taken = list(thread_map(points, _SIGMAS, bench.batching(receiver)[1]))
    return {name: np.array([each[name] for each in taken]) for name in taken[0]}
