from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from duidd.core import FilePath, LinkShape
from duidd.plugins.channels.sets.axes import LabelledArray, open_channels
from duidd.plugins.channels.sets.sources import FiniteSource


class ChannelFile(FiniteSource):
    """Channels from a MATLAB, Octave, .npy, .npz or HDF5 file."""

    name = "file"

    class Options(FiniteSource.Options):
        path: FilePath
        variable: str | None = pydantic.Field(None, description="the array's name, if the file leaves doubt")
        axes: str | None = pydantic.Field(
            None, description="such as position,antenna,subcarrier; or sionna, quadriga or deepmimo"
        )

        @pydantic.field_validator("axes", mode="before")
        @classmethod
        def _joined(cls, value: Any) -> Any:
            return ",".join(map(str, value)) if isinstance(value, list | tuple) else value

    def __init__(self, options: Any, link: LinkShape) -> None:
        super().__init__(options, link)
        self._array = open_channels(options.path, options.variable, options.axes, link)

    @property
    def time_varying(self) -> bool:
        return self._array.size("symbol") > 1

    def extent(self) -> dict[str, int]:
        size = self._array.size
        users = size("user") if self._array.unit == "draw" else size("position") // 2
        return {"antennas": size("antenna"), "users": users, "subcarriers": size("subcarrier")}

    @classmethod
    def example_options(cls, folder: Path) -> dict[str, Any]:
        np.save(folder / "example.npy", np.random.default_rng(0).normal(size=(64, 16)).view(complex))
        return {"path": folder / "example.npy", "axes": "position,antenna"}

    def open(self) -> LabelledArray:
        return self._array

    def _pool(self) -> Hashable:
        return self._array.content_key
