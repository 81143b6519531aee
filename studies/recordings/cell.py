"""The links and receivers for the grants of a recording. The latest are kept, so memory stays bounded."""

import functools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.frontend.noise_level import estimate_noise
from duidd.core.link.uplink import PuschLink
from duidd.core.nr.config import Pusch, User
from duidd.core.nr.dmrs import DmrsLayout
from duidd.core.nr.transport import Payload
from duidd.core.scenario.reading import make_scenario
from duidd.core.scenario.scenario import Scenario
from duidd.registry.discovery import installed
from duidd.studies.recordings.grants import Group

LEAST_NOISE = 1e-5  # of the received power
_HARMLESS = 1e-4  # noise below this share of the power is not worth evening out
_KEPT = 32
_UNEQUAL = 2.0  # the ratio of two antennas' noise from which they are evened out


def as_recorded(scenario: Scenario, tells_channel: bool = False) -> Scenario:
    """The receiver is told nothing, and nothing is simulated. With no estimator named, it takes `ls`."""
    plain = make_scenario(scenario.name, {"csi": "ls"}, Path(), {}, installed())
    csi = plain.csi if scenario.csi.block.oracle and not tells_channel else scenario.csi  # type: ignore[attr-defined]
    return replace(
        scenario,
        csi=csi,
        interferers=(),
        recording=None,
        settings=scenario.settings.model_copy(update={"noise": "estimated"}),
    )


class Cell:
    def __init__(
        self, scenario: Scenario, cache_dir: Path, build: Callable[..., PuschLink] = PuschLink
    ) -> None:
        self._build = build
        self._scenario, self._cache_dir = replace(scenario, recording=None), cache_dir
        self.link = functools.lru_cache(maxsize=_KEPT)(self._link)

    def link_for(self, group: Group, dmrs: DmrsLayout) -> PuschLink:
        """Where an allocation starts shows only in its `dmrs`."""
        users = tuple(_from_the_edge(grant.user) for grant in group)
        return self.link(
            users, tuple(grant.like for grant in group), tuple(grant.resent for grant in group), dmrs
        )

    def _link(
        self,
        users: tuple[User, ...],
        like: tuple[int, ...],
        resent: tuple[Payload | None, ...],
        dmrs: DmrsLayout,
    ) -> PuschLink:
        own = self._scenario.user_channels
        channels = {place: own[number] for place, number in enumerate(like) if number in own}
        scenario = replace(self._scenario, pusch=Pusch({}, users), user_channels=channels)
        return self._build(scenario, self._cache_dir, dmrs, resent)


@functools.lru_cache(maxsize=1024)
def _from_the_edge(user: User) -> User:
    return user.model_copy(update={"n_start_bwp": 0})


def evened(dmrs: DmrsLayout, grids: np.ndarray) -> np.ndarray:
    """[frame, antenna, symbol, subcarrier] with the same noise on all antennas, if it clearly differed."""
    each_alone = grids[:, :, dmrs.pilot_symbols].reshape(-1, len(dmrs.pilot_symbols), grids.shape[3], 1)
    noise = estimate_noise(dmrs, each_alone, None).reshape(grids.shape[:2])
    power = np.mean(np.abs(each_alone) ** 2, axis=(1, 2, 3)).reshape(noise.shape)
    noise = np.maximum(
        noise,
        _HARMLESS * np.median(power, axis=1, keepdims=True) + 1e-6 * noise.max(axis=1, keepdims=True) + 1e-30,
    )
    snapshots = 2 * dmrs.prbs * len(dmrs.pilot_symbols)
    differs = noise.max(axis=1) > noise.min(axis=1) * _UNEQUAL * np.exp(6 / snapshots**0.5)
    if not differs.any():
        return grids
    factors = np.where(differs[:, None], np.sqrt(np.median(noise, axis=1, keepdims=True) / noise), 1)
    return np.asarray(grids * factors.astype(np.float32)[..., None, None])


def samples_of(
    link: PuschLink, grids: np.ndarray, n0: np.ndarray | None = None
) -> tuple[Samples, np.ndarray]:
    """Without a channel yet, and the gains [frame] that have brought the signal to the scenario's power."""
    dmrs, expected = link.shape.dmrs, float(np.square(link.gains).sum())
    y, y_pilots = (grids.take(symbols, axis=2) for symbols in (dmrs.data_symbols, dmrs.pilot_symbols))
    parts = y.view(np.float32).reshape(len(y), -1)
    power = np.einsum("fi,fi->f", parts, parts) / y[0].size
    gains = np.sqrt(expected / np.where(power > 0, power, expected)).astype(np.float32)
    y *= gains[:, None, None, None]
    y_pilots = np.moveaxis(y_pilots * gains[:, None, None, None], 1, 3)
    no_channel: Any = None
    samples = Samples(link.shape, np.moveaxis(y, 1, 3), no_channel, gains, y_pilots=lambda: y_pilots)
    n0 = link.noise_of(samples) if n0 is None else n0 * gains**2
    return replace(samples, n0=np.maximum(n0, LEAST_NOISE * expected).astype(np.float32)), gains
