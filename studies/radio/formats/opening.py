"""From what a user names as a recording to its samples and its schedule, by the format that recognises it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from duidd.core.interfaces.recording import Grids, RecordingFormat, Request, TimeSamples
from duidd.core.scenario.scenario import Recording, Scenario
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.registry.discovery import installed
from duidd.studies.radio.grants.log import Log, open_log, read_log
from duidd.studies.radio.grants.schedule import Schedule, carrier_width

Source = Sequence[Path] | Mapping[str, Any]
_SLOTS_A_FRAME = {15e3: 10, 30e3: 20, 120e3: 80}  # at the spacings that cells use


def recording_format(request: Request) -> RecordingFormat:
    blocks = (
        cast(type[RecordingFormat], each) for each in reversed(list(installed())) if each.kind == "recording"
    )
    return next(each for block in blocks if (each := block(request)).recognises(request.paths[0]))


def _open(source: Source, keys: Recording, **of_the_cell: Any) -> tuple[TimeSamples | Grids, Log | None]:
    if not source:
        raise InputError("the recording has no files and no arrays")
    given = open_log(keys.grants, keys.cell) if keys.grants else None
    paths, arrays = ((Path("the capture"),), source) if isinstance(source, Mapping) else (tuple(source), None)
    cell = given.cell if given else keys.cell
    request = Request(paths, arrays, keys.grants, cell, keys.sample_rate, keys.datatype, keys.radios or ())
    chosen = recording_format(replace(request, **of_the_cell))
    for key in (key for key in ("datatype", "radios") if getattr(keys, key) and key not in chosen.takes):
        raise InputError(
            f"{paths[0]} has the format '{chosen.name}', which takes no {key}; leave out the {key}"
        )
    if isinstance(opened := chosen.open(), Grids):
        for key in (key for key in ("start_sample", "sample_rate") if getattr(keys, key) is not None):
            raise InputError(
                f"{opened.name} is read as a grid, which has no {key}"
                + "; give --sample-rate too" * (not keys.sample_rate)
            )
        if opened.grants and not given:
            given = read_log(opened.name, opened.grants, keys.cell)
    if keys.cell is not None and not given and "radios" not in chosen.takes:
        raise InputError("'cell' chooses among the grants of a log, and there is none; give --grants")
    return opened, given


def open_recording(
    source: Source, keys: Recording, scenario: Scenario
) -> tuple[TimeSamples | Grids, Schedule]:
    """`source` takes the place of `keys.path`. Opening reads no samples."""
    assert scenario.pusch
    user, shape = scenario.pusch.users[0], scenario.shape(Path())
    is_told = scenario.csi.block.oracle and not keys.grants  # type: ignore[attr-defined]
    opened, given = _open(
        source,
        keys,
        antennas=shape.antennas,
        resource_blocks=carrier_width(user),
        subcarriers=None if keys.grants else shape.subcarriers,
        symbols=user.symbols,
        layers=shape.users if is_told else None,
    )
    for stated in (getattr(opened, "spacing_hz", None), given and given.spacing_hz):
        if stated and stated != shape.subcarrier_spacing_hz:
            raise InputError(
                f"{opened.name} has a spacing of {stated / 1e3:g} kHz; set subcarrier_spacing_hz"
            )
    if isinstance(opened, TimeSamples):
        return opened, Schedule(scenario, given)
    times, slots_a_frame = opened.times or (), round(shape.subcarrier_spacing_hz / 1500)
    if not np.isin([time.number for time in times], range(slots_a_frame)).all():
        raise InputError(f"{opened.name}: 'slot' must hold whole numbers from 0 to {slots_a_frame - 1}")
    opened.numbers = np.array([time.number for time in times], int) if times else None
    schedule = Schedule(scenario, given, times if times and times[0].frame is not None else ())
    widths = {12 * schedule.width, *[shape.subcarriers] * (not given)}
    if opened.antennas != shape.antennas or opened.subcarriers not in widths:
        raise InputError(
            f"{opened.name} has {opened.antennas} antennas and {opened.subcarriers / 12:g} resource blocks, "
            f"but the scenario has {shape.antennas} and {schedule.width}; set antennas and "
            "pusch.carrier.n_size_grid"
        )
    if not given and opened.subcarriers != shape.subcarriers:
        schedule.require_within_carrier(user, f"scenario {scenario.name}")
    return _InTime(opened, schedule.grid_indices) if schedule.grid_indices else opened, schedule


class _InTime(Grids):
    """Grids in the order of their slots, each slot once."""

    def __init__(self, grids: Grids, indices: Sequence[int]) -> None:
        self.indices, self._rows = np.unique(indices, return_index=True)
        super().__init__(grids.name, len(self._rows), grids.antennas, grids.subcarriers, grids.files)
        self._grids = grids
        self.numbers, self.n0, self.h = (
            None if each is None else each[self._rows] for each in (grids.numbers, grids.n0, grids.h)
        )
        if repeated := grids.frames - self.frames:
            log.warning("%s repeats %d slots; the first grid of each counts", grids.name, repeated)

    def grid(self, row: int) -> np.ndarray:
        return self._grids.grid(int(self._rows[row]))


def stated_cell(keys: Recording, width: int | None, has_own_dmrs: bool) -> dict[str, Any]:
    """A scenario's keys, as a recording and its log state them. `width` is the user's, in resource blocks."""
    opened, given = _open(keys.path, keys, resource_blocks=width)
    grids = opened if isinstance(opened, Grids) else None
    width = grids.subcarriers // 12 if grids else width or (given.width if given else None)
    symbols = given and given.rows[0].get("dmrs.symbols")
    if not (given and width and (symbols or has_own_dmrs)):
        lacking = "the DMRS symbols" if given and width else "its width" if given else "grants (--grants)"
        raise InputError(
            f"{opened.name} does not state the cell, for lack of {lacking}; it needs a scenario with a "
            "[pusch] table"
        )
    spacing_hz = (grids and grids.spacing_hz) or given.spacing_hz
    if not spacing_hz:
        last = max(
            time.number for time in [*(row.time for row in given.rows), *((grids and grids.times) or ())]
        )
        is_numbered = given.rows[0].time.frame is not None
        spacing_hz = next((hz for hz, slots in _SLOTS_A_FRAME.items() if last < slots and is_numbered), 30e3)
        log.info(
            "the files do not state subcarrier_spacing_hz; by their slots it is %g kHz", spacing_hz / 1e3
        )
    carrier = {"n_size_grid": width} | ({"n_cell_id": given.cell} if given.cell in range(1008) else {})
    pusch = {"carrier": carrier, "dmrs": {"symbols": symbols} if symbols else {}}
    return {"antennas": opened.antennas, "subcarrier_spacing_hz": spacing_hz, "csi": "ls", "pusch": pusch}
