"""Base classes of the channel sources that draw from a finite set."""

import functools
import threading
from abc import abstractmethod
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from duidd import core
from duidd.core import ChannelSource, FrameRandom, InputError, LinkShape
from duidd.core.support import limits
from duidd.core.support.progress import log, progress
from duidd.core.support.provenance import Sources, digest, files_digest, files_of
from duidd.core.support.sionna_versions import from_sionna, import_sionna, sionna_stamp, sionna_tensor
from duidd.plugins.channels.sets import set_file
from duidd.plugins.channels.sets.axes import LabelledArray, open_channels
from duidd.plugins.channels.sets.channel_set import ChannelSet


class FiniteSource(ChannelSource):
    finite = True  # False where the options make a subclass draw each frame itself

    class Options(core.Options):
        evaluation_share: float = pydantic.Field(0.5, gt=0, lt=1, description="of the set, never trained on")

    def __init__(self, options: Any, link: LinkShape) -> None:
        super().__init__(options, link)
        self._set: ChannelSet | None = None
        self._loading, self._prescaled = threading.Lock(), self.finite

    @abstractmethod
    def open(self) -> LabelledArray: ...

    def _loaded(self) -> ChannelSet:
        with self._loading:
            if self._set is None:
                self._set = ChannelSet(self.open(), self.link, self.options.evaluation_share)
            return self._set

    def prepare(self) -> None:
        if self.finite:
            self._loaded()

    def draw(self, random: FrameRandom) -> np.ndarray:
        return self._loaded().draw(random, self.power_control)

    def facts(self) -> dict[str, Any]:
        return self._loaded().facts() if self.finite else {}


class ComputedSource(FiniteSource):
    """Channels that are slow to compute. They are computed once, and cached in the workspace."""

    class Options(FiniteSource.Options):
        positions: int = pydantic.Field(2000, ge=2, le=1_000_000, description="size of the set")
        seed: int = pydantic.Field(0, ge=0, lt=2**31, description="of the set, not of the frames")

    progress, sionna = staticmethod(progress), staticmethod(import_sionna)  # for `compute`
    to_sionna, from_sionna = staticmethod(sionna_tensor), staticmethod(from_sionna)

    def __init__(self, options: Any, link: LinkShape) -> None:
        super().__init__(options, link)
        if options.positions < 2 * link.users:
            raise InputError(f"'{self.name}': {link.users} users need positions of at least {2 * link.users}")
        symbols = link.symbols if self.time_varying else 1
        size = 8 * options.positions * link.antennas * symbols * link.subcarriers
        if self.finite and size > limits.ARRAY_IN_MEMORY_BYTES:
            most = options.positions * limits.ARRAY_IN_MEMORY_BYTES // size
            raise InputError(
                f"'{self.name}': the set would be over the limit of 2 GiB; use positions = {most} or fewer"
            )

    @classmethod
    def example_options(cls, folder: Path) -> dict[str, Any]:
        return {"positions": 16}

    @abstractmethod
    def compute(self) -> dict[str, np.ndarray]:
        """`h` as `write_set` takes it, and any other arrays to keep beside it."""

    def origin(self) -> dict[str, Any]:
        """Everything that the channels depend on."""
        keys = ["antennas", "subcarriers", "carrier_hz", "subcarrier_spacing_hz"]
        link = {key: getattr(self.link, key) for key in keys + ["symbols"] * self.time_varying}
        options = self.options.model_dump(mode="json", exclude={"evaluation_share"})
        return {"name": self.name, **link, **options, **sionna_stamp()}

    def programs(self) -> list[Path]:
        """The files of the code that computes the set."""
        return files_of([type(self).__module__])

    @functools.cached_property
    def _cache_file(self) -> Path:
        """Named by the settings, the code and the input files, so that a change in any computes anew."""
        files = [*Sources(self.programs()).in_order, *self.input_files()]
        return self.link.cache_dir / f"{self.name}-{digest([self.origin(), files_digest(files)])}.h5"

    def _pool(self) -> Hashable:
        """The same seed places the same users, however fast they move."""
        motion = {"speed", "doppler_hz", "evaluation_share"}
        return (type(self), self.options.model_dump_json(exclude=motion)) if self.finite else None

    def cache_files(self) -> list[Path]:
        return [self._cache_file] * self.finite

    def _fill(self, path: Path) -> None:
        if not self.link.carrier_hz:
            raise InputError(f"the channel '{self.name}' needs a carrier_hz above 0")
        log.info("computing %d '%s' channels, once for this workspace", self.options.positions, self.name)
        arrays = self.compute()
        set_file.write_set(path, arrays.pop("h"), self.origin(), **arrays)

    def open(self) -> LabelledArray:
        import filelock

        (path,) = self.cache_files()
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(path.with_suffix(".lock")):  # a second command waits, then reads
                if not path.exists():
                    self._fill(path)
        return open_channels(path, None, None, self.link)
