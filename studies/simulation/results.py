"""A receiver's measured performance, as every command reports it."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from duidd.core.graph.receiver import Receiver
from duidd.core.link.axis import EBNO, SNR, Axis
from duidd.studies.simulation.crossing import Estimate, figures, influence
from duidd.studies.simulation.statistics import Point

_KEYS = {EBNO: ("ebno_at_target", "ebno_low", "ebno_high"), SNR: ("snr_at_target", "snr_low", "snr_high")}


@dataclass(frozen=True)
class Performance:
    """`ebno_low` and `ebno_high` bound `ebno_at_target` at 95%. All three are None if it was not reached.

    The same holds for `snr_at_target`, which is all there is if the users' rates differ.
    """

    label: str
    pattern: str
    trained: bool
    ebno_at_target: float | None
    ebno_low: float | None
    ebno_high: float | None
    detector_mults: int
    decoder_iterations: float
    decoder_edge_updates: int
    stages: int
    points: list[Point] = field(default_factory=list, repr=False)
    weights: str | None = None  # the file's path
    decoder_operations: int | None = None  # these five are None in results that the first release stored
    operations: int | None = None
    latency_iterations: float | None = None
    memory_bits: int | None = None
    mean_operations: float | None = None  # at the threshold, with early exit
    gain: Estimate | None = None  # on a study's baseline: the worst or the mean over its scenarios
    thresholds: dict[str, Estimate] = field(default_factory=dict)  # on each of those scenarios
    snr_at_target: float | None = None
    snr_low: float | None = None
    snr_high: float | None = None
    axis: str = EBNO  # which of the two `threshold` and the curve are on
    warnings: list[str] = field(default_factory=list)  # of a finalist: a floor, or a reliance on early exit
    cycles: int | None = None  # of a frame, in a study that states its hardware

    @property
    def gain_db(self) -> float | None:
        return self.gain.value if self.gain else None

    @property
    def threshold(self) -> Estimate | None:
        value, low, high = (getattr(self, key) for key in _KEYS[self.axis])
        return None if value is None else Estimate(value, low, high, influence(self.points, value))

    @property
    def level(self) -> float | None:
        return self.ebno_at_target if self.axis == EBNO else self.snr_at_target


def threshold_fields(threshold: Estimate | None, axis: Axis) -> dict[str, Any]:
    """As Eb/N0 and as SNR."""
    return {
        key: None if level is None else convert(level)
        for name, convert in ((EBNO, axis.ebno), (SNR, axis.snr))
        for key, level in zip(_KEYS[name], figures(threshold), strict=True)
    }


def performance(
    label: str, receiver: Receiver, trained: bool, threshold: Estimate | None, points: list[Point]
) -> Performance:
    return Performance(
        label=label,
        pattern=str(receiver.pattern),
        trained=trained,
        **threshold_fields(threshold, receiver.link.axis),
        **asdict(receiver.cost()),
        points=points,
        mean_operations=mean_operations(threshold, points),
        axis=receiver.link.axis.name,
    )


def mean_operations(threshold: Estimate | None, points: list[Point]) -> float | None:
    if threshold is None or not points:
        return None
    places, counts = np.array(sorted((point.at, point.mean_operations or 0) for point in points)).T
    return float(np.interp(threshold.value, places, counts))


def read_performance(table: dict[str, Any]) -> Performance:
    """The inverse of `dataclasses.asdict`."""
    return replace(
        Performance(**table),
        points=[Point(**point) for point in table["points"]],
        gain=Estimate(**table["gain"]) if table.get("gain") else None,
        thresholds={name: Estimate(**each) for name, each in table.get("thresholds", {}).items()},
    )


def gain(better: Performance, reference: Performance) -> Estimate | None:
    """How much less Eb/N0 `better` needs."""
    return reference.threshold - better.threshold if better.threshold and reference.threshold else None
