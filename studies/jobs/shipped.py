"""The list of the receivers that come with the package."""

from dataclasses import dataclass, fields

from duidd.core.graph.weights import Weights
from duidd.core.patterns.syntax import short_form
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.reports.views import Shown
from duidd.studies.setup.shipped import shipped_weights


@dataclass(frozen=True)
class ShippedReceiver:
    name: str
    scenario: str
    pattern: str
    ebno_at_target: float  # at `target_bler`, on the link that it was searched on
    ebno_low: float
    ebno_high: float
    detector_mults: int
    decoder_iterations: float
    command: str
    target_bler: float = 0.01
    latency_iterations: float | None = None
    snr_at_target: float | None = None  # on the uplink


@dataclass(frozen=True)
class Receivers(Shown):
    receivers: list[ShippedReceiver]

    def _table(self) -> Table:
        rows: list[list[Cell]] = [
            [
                each.name,
                f"Eb/N0 {each.ebno_at_target:+.2f}"
                if each.snr_at_target is None
                else f"SNR {each.snr_at_target:+.2f}",
                f"{each.target_bler:.0%}",
                each.detector_mults,
                each.decoder_iterations,
                each.latency_iterations or each.decoder_iterations,
                short_form(each.pattern),
            ]
            for each in self.receivers
        ]
        return Table(["name", "dB", "at BLER", "mults", "iter.", "latency", "pattern"], rows)


def _entry(name: str, weights: Weights) -> ShippedReceiver:
    origin = weights.origin
    stated = origin["result"] | origin | {"name": name, "pattern": weights.pattern}
    stated["scenario"] = origin["scenario_name"]
    if "pusch" not in origin["scenario"]:
        stated["snr_at_target"] = None
    known = {each.name for each in fields(ShippedReceiver)} & stated.keys()
    return ShippedReceiver(**{key: stated[key] for key in known})


def list_shipped() -> Receivers:
    return Receivers([_entry(*each) for each in shipped_weights().items()])
