"""An export's folder: its manifest, and taking the place of an earlier export."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

from duidd.core.interfaces.randomness import Purpose
from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.core.support.files.text import read_json, require_format
from duidd.studies.inside.export import export_files, require_fixed_point
from duidd.studies.simulation.simulator import Simulator
from duidd.studies.simulation.threshold import waterfall

FORMAT = 1
_MANIFEST = "export.json"


@dataclass(frozen=True)
class Export:
    pattern: str
    frames: int
    out: str
    files: list[str]  # relative to `out`


def _earlier_files(folder: Path) -> list[Path]:
    """Only an earlier export is written over."""
    if (folder / _MANIFEST).is_file():
        manifest = read_json(folder / _MANIFEST)
        require_format(manifest.get("format"), FORMAT, folder / _MANIFEST)
        return [
            path
            for path in folder.glob("stage*/*.txt")
            if path.relative_to(folder).as_posix() in manifest.get("files", ())
        ]
    if folder.is_file() or any(each.is_file() or any(each.iterdir()) for each in folder.glob("stage*")):
        raise InputError(f"{folder} holds files that are not an earlier export; choose another folder")
    return []


def write_export(
    simulator: Simulator, folder: Path, level: float | None, frames: int, early_exit: bool
) -> Export:
    """The test vectors are taken at `level` in dB, or else in the receiver's waterfall."""
    bench, receiver, values, seed = simulator.bench, simulator.receiver, simulator.values, simulator.seed
    require_fixed_point(receiver)
    earlier = _earlier_files(folder)
    atomic.require_writable(folder / _MANIFEST)
    level = waterfall(simulator) if level is None else level
    link, numbers = bench.link.commonest_part(Purpose.EVALUATE, frames)
    samples = link.draw_numbered(seed, Purpose.EVALUATE, numbers, level)
    files = export_files(*receiver.on(link, values), samples, early_exit)
    manifest = {
        "format": FORMAT,
        "seed": seed,
        "frames": samples.frames,
        "snr_db": bench.link.axis.snr(level),
        "early_exit": early_exit,
        "files": list(files),
        "weights": bench.weights(receiver, values).content(),
    }
    with atomic.together():
        for name, text in files.items():
            atomic.write_text(folder / name, text)
        atomic.write_json(folder / _MANIFEST, manifest)
    for path in (path for path in earlier if path.relative_to(folder).as_posix() not in files):
        path.unlink()
    for stage in {path.parent for path in earlier}:
        with contextlib.suppress(OSError):  # only an empty folder goes
            stage.rmdir()
    return Export(str(receiver.pattern), frames, str(folder), list(files))
