"""Results as tables for people, and in a notebook."""

import base64
import dataclasses
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from duidd.core.patterns.syntax import short_form
from duidd.studies.reports.tables import Cell, Table
from duidd.studies.simulation.crossing import Estimate
from duidd.studies.simulation.results import Performance, gain
from duidd.studies.simulation.statistics import Point

_FURTHER_COSTS = {
    "decoder_edge_updates": "edge updates",
    "decoder_operations": "decoder ops",
    "operations": "ops",
    "mean_operations": "mean ops",
    "memory_bits": "memory bits",
}
UNTRAINED_NOTE = " (classical IDD)"  # in a legend, but too wide for a table


def inline_image(source: Any) -> str:
    """A figure, or a PNG file, as a data URL."""
    if isinstance(source, Path):
        content = source.read_bytes()
    else:
        source.savefig(image := io.BytesIO(), format="png", dpi=200)
        content = image.getvalue()
    return "data:image/png;base64," + base64.b64encode(content).decode()


def record_of(item: Any) -> dict[str, Any]:
    """Its plain fields, with those of a dictionary or an estimate spread out."""
    record: dict[str, Any] = {}
    for name, value in (item if isinstance(item, dict) else vars(item)).items():
        if isinstance(value, Estimate):
            record |= {f"{name}_db": value.value, f"{name}_low": value.low, f"{name}_high": value.high}
        elif name == "values":
            record |= value
        elif value is None or isinstance(value, str | int | float):
            record[name] = value
    return record


class Shown:
    """A result that a notebook shows as a table and a plot."""

    def _rows(self) -> Sequence[Any]:
        lists = (value for value in vars(self).values() if isinstance(value, list) and value)
        return next((rows for rows in lists if dataclasses.is_dataclass(rows[0])), [self])

    def _table(self) -> Table:
        records = list(map(record_of, self._rows()))
        return Table([key.replace("_", " ") for key in records[0]], [list(each.values()) for each in records])

    def _figure(self) -> Any:
        plot = getattr(self, "plot", None)
        return path if plot and (path := Path(plot).with_suffix(".png")).is_file() else None

    def to_frame(self) -> Any:
        """A pandas data frame, with a row for each point, receiver or stage."""
        import pandas

        return pandas.DataFrame(list(map(record_of, self._rows())))

    def _repr_html_(self) -> str:
        figure = self._figure()
        image = f'<img src="{inline_image(figure)}" style="max-width:100%;max-height:34em">' if figure else ""
        return self._table().html() + image


def plus_minus(estimate: Estimate | None) -> str | None:
    """With the longer half of its interval."""
    if estimate is None:
        return None
    return f"{estimate.value:.2f} ± {max(estimate.high - estimate.value, estimate.value - estimate.low):.2f}"


def threshold_header(axis: str, target: float) -> str:
    return f"{axis} at {100 * target:g}% BLER (dB)"


def _name(receiver: Performance, number: int) -> str:
    """Its label without its pattern, which has a column of its own."""
    name = receiver.label.removesuffix(UNTRAINED_NOTE)
    pattern = short_form(receiver.pattern)
    return f"pattern {number}" if name == pattern else name.removesuffix(f": {pattern}")


def performance_table(
    receivers: Sequence[Performance],
    target: float,
    against: int | None = None,
    names: Sequence[str] = (),
    costs: Sequence[str] = (),
) -> Table:
    """`against` is the index of the receiver that gains are taken over. `names` are shown as they are.

    `costs` are the keys of those that must be among the columns.
    """
    columns: dict[str, Sequence[Cell]] = {
        "receiver": names or [_name(each, number) for number, each in enumerate(receivers, 1)],
        "pattern": [short_form(each.pattern) for each in receivers],
        threshold_header(receivers[0].axis, target): [
            str(each.threshold or "not reached") for each in receivers
        ],
    }
    if against is not None:
        gains = (None if each is receivers[against] else gain(each, receivers[against]) for each in receivers)
        columns[f"gain on {columns['receiver'][against]} (dB)"] = [
            str(each) if each else None for each in gains
        ]
    if any(each.gain for each in receivers):
        columns["gain on the baseline (dB)"] = [str(each.gain) for each in receivers]
        for name in [*receivers[0].thresholds][1:]:
            columns[f"on {name} (dB)"] = [str(each.thresholds.get(name, "–")) for each in receivers]
    columns |= {
        "mults": [each.detector_mults for each in receivers],
        "iter.": [each.decoder_iterations for each in receivers],
        "latency": [each.latency_iterations for each in receivers],
    }
    for key in (key for key in _FURTHER_COSTS if key in costs):
        counts = (getattr(each, key) for each in receivers)
        columns[_FURTHER_COSTS[key]] = [count and round(count) for count in counts]
    if any(each.cycles for each in receivers):
        columns["cycles"] = [each.cycles for each in receivers]
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def bounds_table(bounds: Sequence[Performance], best: Performance, target: float) -> Table:
    rows: list[list[Cell]] = [
        [each.label, str(each.threshold or "not reached"), str(gain(each, best) or "–")] for each in bounds
    ]
    return Table(["bound", threshold_header(best.axis, target), "ahead of the best receiver (dB)"], rows)


def _residual_bler(point: Point) -> str | None:
    if point.residual_bler is None:
        return None
    return f"{'< ' * (point.residual_bler_low == 0)}{point.residual_bler:.2e}"


def points_table(points: Sequence[Point]) -> Table:
    columns: dict[str, Sequence[Cell]] = {
        f"{points[0].axis} (dB)": [f"{point.at:+g}" for point in points],
        "frames": [point.frames for point in points],
        "simulated": [point.simulated_frames for point in points],
        "errors": [point.block_errors for point in points],
        "BLER": [f"{'< ' * point.upper_bound}{point.bler:.2e}" for point in points],
        "95% interval": [f"[{point.bler_low:.2e}, {point.bler_high:.2e}]" for point in points],
        "BER": [f"{'< ' * point.upper_bound}{point.ber:.2e}" for point in points],
        "residual BLER": list(map(_residual_bler, points)),
        "throughput": [f"{point.throughput:.1%}" for point in points],
        "iterations": [f"{point.mean_iterations:.2f}" for point in points],
        "operations": [f"{point.mean_operations:.2e}" for point in points],
        "overflows": [f"{point.overflows or 0:.3g}" for point in points],
        "frames/s": [round(point.frames / point.seconds) for point in points],
    }
    if columns["simulated"] == columns["frames"]:
        del columns["simulated"]
    if points[0].overflows is None:
        del columns["overflows"]
    if points[0].residual_bler is None:
        del columns["residual BLER"]
    if points[0].axis != "SNR":
        del columns["throughput"]
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def parameters_table(labels: Sequence[str], parameters: dict[str, list[list[float] | None]]) -> Table:
    """A row for each parameter and receiver."""

    def numbers(values: list[float]) -> str:
        if len(values) > 48:
            return f"{len(values):,} values from {min(values):.2f} to {max(values):.2f}"
        return " ".join(f"{number:.2f}" for number in values)

    rows: list[list[Cell]] = [
        [name, label, numbers(values)]
        for name, each in parameters.items()
        for label, values in zip(labels, each, strict=True)
        if values
    ]
    return Table(["parameter", "receiver", "values"], rows)
