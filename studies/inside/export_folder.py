"""An export's folder: its manifest, and taking the place of an earlier export."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

from duidd.core.interfaces.randomness import Purpose
from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.core.support.files.text import read_json, require_format
from duidd.core.support.progress import log
from duidd.studies.inside.c_model import TestVectors, c_files, require_whole_numbers
from duidd.studies.inside.export import Vectors, require_fixed_point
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
    overflows: int = 0  # of the integer detectors' words, in these frames


def _earlier_files(folder: Path) -> list[Path]:
    """Only an earlier export is written over."""
    if (folder / _MANIFEST).is_file():
        manifest = read_json(folder / _MANIFEST)
        require_format(manifest.get("format"), FORMAT, folder / _MANIFEST)
        return [
            path
            for path in (*folder.glob("stage*/*.txt"), *folder.glob("*"))
            if path.relative_to(folder).as_posix() in manifest.get("files", ()) and path.is_file()
        ]
    if folder.is_file() or any(each.is_file() or any(each.iterdir()) for each in folder.glob("stage*")):
        raise InputError(f"{folder} holds files that are not an earlier export; choose another folder")
    return []


def write_export(
    simulator: Simulator, folder: Path, level: float | None, frames: int, early_exit: bool, with_c: bool
) -> Export:
    """The test vectors are taken at `level` in dB, or else in the receiver's waterfall."""
    bench, receiver, values, seed = simulator.bench, simulator.receiver, simulator.values, simulator.seed
    if with_c:
        require_whole_numbers(receiver)
    require_fixed_point(receiver)
    earlier = _earlier_files(folder)
    atomic.require_writable(folder / _MANIFEST)
    level = waterfall(simulator) if level is None else level
    link, numbers = bench.link.commonest_part(Purpose.EVALUATE, frames)
    samples = link.draw_numbered(seed, Purpose.EVALUATE, numbers, level)
    if link.transmissions > 1:
        log.warning("an export holds first transmissions only, with no soft buffer")
    on_link = receiver.on(link, values)
    vectors = Vectors(*on_link, samples, early_exit)
    files = dict(vectors.files())
    if with_c:
        files |= c_files(*on_link, TestVectors(samples.frames, early_exit, len(files)))
    for path in (folder / name for name in files if "/" not in name):
        if path.exists() and path not in earlier:
            raise InputError(f"{path} is not part of an earlier export; move it, or choose another folder")
    manifest = {
        "format": FORMAT,
        "seed": seed,
        "frames": samples.frames,
        "snr_db": bench.link.axis.snr(level),
        "early_exit": early_exit,
        "overflows": vectors.overflows,
        "files": list(files),
        "weights": bench.weights(receiver, values).content(),
    }
    with atomic.together():
        for name, text in files.items():
            atomic.write_text(folder / name, text)
        atomic.write_json(folder / _MANIFEST, manifest)
    for path in (path for path in earlier if path.relative_to(folder).as_posix() not in files):
        path.unlink()
    for stage in {path.parent for path in earlier} - {folder}:
        with contextlib.suppress(OSError):  # only an empty folder goes
            stage.rmdir()
    return Export(str(receiver.pattern), frames, str(folder), list(files), vectors.overflows)
