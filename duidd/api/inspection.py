"""`inspect` and `export`: commands that watch a receiver's loop."""

from pathlib import Path
from typing import Unpack

from duidd.api.common import Common, Context, check_seed
from duidd.core.support import limits
from duidd.core.support.errors import InputError, require_range, unknown
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.core.support.files.text import fold
from duidd.studies.inside.export_folder import Export, write_export
from duidd.studies.inside.report import Inspection, inspect_receiver
from duidd.studies.setup.scenarios import ScenarioLike
from duidd.studies.simulation.grid import levels
from duidd.studies.simulation.simulator import Simulator


def _level(simulator: Simulator, ebno: float | None, snr: float | None) -> float | None:
    given = levels(simulator.axis, ebno, snr)
    return given[0] if given else None


@numbers_as_typed
def inspect(
    scenario: ScenarioLike,
    pattern: str | None = None,
    *,
    weights: str | Path | None = None,
    ebno: float | None = None,
    snr: float | None = None,
    frames: int | None = None,
    seed: int = 0,
    early_exit: bool = False,
    **common: Unpack[Common],
) -> Inspection:
    """Measure the BLER, the information and the calibration after each step, and draw the EXIT chart."""
    context = Context(common)
    check_seed(seed)
    require_range("frames", frames, 1, limits.FRAMES)
    bench = context.bench(scenario)
    simulator = Simulator(bench, *context.receiver(bench, pattern, weights), seed)
    level = _level(simulator, ebno, snr)
    return inspect_receiver(simulator, level, frames, early_exit)


@numbers_as_typed
def export(
    scenario: ScenarioLike,
    pattern: str | None = None,
    *,
    out: str | Path,
    weights: str | Path | None = None,
    ebno: float | None = None,
    snr: float | None = None,
    frames: int = 2,
    seed: int = 0,
    early_exit: bool = False,
    code: str | None = None,
    **common: Unpack[Common],
) -> Export:
    """Write a fixed-point receiver's integer tables, and test vectors from its samples to its bits.

    Args:
        code: "c" adds the receiver's C sources, a test bench and a Makefile.
    """
    context, folder = Context(common, unused=("engine",)), Path(out).expanduser()
    check_seed(seed)
    require_range("frames", frames, 1, 100)
    if code is not None and fold(code) != "c":
        raise InputError(unknown("code", code, ["c"]))
    bench = context.bench(scenario)
    simulator = Simulator(bench, *context.receiver(bench, pattern, weights), seed)
    level = _level(simulator, ebno, snr)
    return write_export(simulator, folder, level, frames, early_exit, with_c=code is not None)
