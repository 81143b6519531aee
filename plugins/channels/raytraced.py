import contextlib
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, Literal
from xml.etree import ElementTree

import numpy as np
import pydantic

from duidd.core import DuiddError, FilePath, InputError, LinkShape
from duidd.plugins.channels.sets.set_file import frequencies
from duidd.plugins.channels.sets.sources import ComputedSource

_TRACER = Path(__file__).with_name("tracer.py")
_DEFAULT_SCENE = "munich"
_MUNICH = {"base_station": (8.5, 21.0, 45.0), "area": (-200.0, 200.0, -180.0, 220.0)}  # a mast on a roof


class RayTraced(ComputedSource):
    """Street positions in a city, traced by Sionna RT to a dual-polarised line array."""

    name = "raytraced"

    class Options(ComputedSource.Options):
        scene: Literal["munich", "etoile", "florence", "san_francisco", "simple_street_canyon"] = "munich"
        path: FilePath | None = pydantic.Field(
            None, description="your own Mitsuba scene, in place of `scene`"
        )
        base_station: tuple[float, float, float] | None = pydantic.Field(
            None, description="x, y, z in metres; by default 4 m above the middle of the area's roofs"
        )
        area: tuple[float, float, float, float] | None = pydantic.Field(
            None, description="x from, x to, y from, y to; by default within 200 m of the base station"
        )
        azimuth: float = pydantic.Field(0, description="of the array's broadside, in degrees from the x axis")
        spacing: float = pydantic.Field(3, ge=0.05, description="of the street grid, in metres")
        height: float = pydantic.Field(1.5, gt=0, description="of the users above the ground, in metres")
        max_depth: int = pydantic.Field(5, ge=0, le=20, description="reflections a path")
        rays: int = pydantic.Field(100_000, ge=1000, le=10**7)

    def __init__(self, options: Any, link: LinkShape) -> None:
        super().__init__(options, link)
        if options.path and not options.path.is_file():
            raise InputError(f"the scene {options.path} does not exist")
        if options.path and options.scene != _DEFAULT_SCENE:
            raise InputError("'raytraced' takes 'scene' or 'path', not both")
        if options.area and not (options.area[0] < options.area[1] and options.area[2] < options.area[3]):
            raise InputError(f"area = {list(options.area)} must be [x from, x to, y from, y to], each rising")

    def input_files(self) -> list[Path]:
        return _scene_files(self.options.path) if self.options.path else []

    def origin(self) -> dict[str, Any]:
        return super().origin() | {"path": self.options.path and "a scene"}  # known by content, as a copy is

    def programs(self) -> list[Path]:
        return [*super().programs(), _TRACER]

    def compute(self) -> dict[str, np.ndarray]:
        """In a process of its own: the tracer's LLVM must not meet TensorFlow's or Numba's."""
        sionna = importlib.util.find_spec("sionna")
        has_tracer = sionna and Path(sionna.origin or "").with_name("rt").is_dir()
        if not (has_tracer and importlib.util.find_spec("mitsuba")):
            raise InputError(
                "'raytraced' needs the ray tracer; install it with: pip install 'duidd[raytracing]'"
            )
        job = self.options.model_dump(mode="json") | {"antennas": self.link.antennas}
        job |= {"carrier_hz": self.link.carrier_hz, "frequencies": frequencies(self.link).tolist()}
        if job["scene"] == _DEFAULT_SCENE and not (job["path"] or job["base_station"]):
            job |= {key: job[key] or value for key, value in _MUNICH.items()}
        with tempfile.TemporaryDirectory() as folder:
            result, messages = Path(folder, "traced.npz"), Path(folder, "log")
            status = self._run_tracer(job, result, messages)
            if not result.exists():
                raise _failure(status, messages.read_text(errors="replace"))
            with np.load(result, allow_pickle=False) as arrays:
                return dict(arrays)

    def _run_tracer(self, job: dict[str, Any], result: Path, messages: Path) -> int:
        command = [sys.executable, "-P", str(_TRACER), json.dumps(job), str(result)]
        with (
            messages.open("wb") as errors,
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True) as tracer,
            self.progress("ray tracing", job["positions"]) as advance,
        ):
            try:
                for line in tracer.stdout or ():
                    advance(int(line) if line.strip().isdigit() else 0)
            except BaseException:
                tracer.kill()
                raise
        return tracer.returncode


def _scene_files(scene: Path) -> list[Path]:
    """A Mitsuba scene, with the meshes, textures and further scenes that it names."""
    found, folders = [scene], [scene.parent]
    for path in found:
        with contextlib.suppress(ElementTree.ParseError, OSError):  # the tracer will say what is wrong
            for element in ElementTree.parse(path).iter() if path == scene or path.suffix == ".xml" else ():
                if element.tag == "path":
                    folders.append(path.parent / element.get("value", ""))
                    continue
                name = element.get("filename") or element.get("value", "")
                places = (Path(os.path.normpath(folder / name)) for folder in (path.parent, *folders))
                found += [
                    place for place in dict.fromkeys(places) if os.path.isfile(place) and place not in found
                ]
    return found


def _failure(status: int, errors: str) -> DuiddError:
    last_line = (errors.strip().splitlines() or [f"exit status {status}"])[-1]
    if status == 2:
        return InputError(last_line)
    if "LLVM ERROR: Cannot select" in errors:
        return InputError(
            "the system's LLVM is too old for this ray tracer: install a newer one "
            "(apt install libllvm19), and set DRJIT_LIBLLVM_PATH to it if it is not found"
        )
    if "LLVM" in errors:
        return InputError(
            "the ray tracer needs the LLVM library: install it (apt install llvm, or brew install llvm), "
            "and set DRJIT_LIBLLVM_PATH if it is not found"
        )
    return DuiddError(f"the ray tracer failed: {last_line}")
