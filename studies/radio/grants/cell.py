"""The link of each set of grants. The latest are kept, so memory stays bounded."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from duidd.core.link.uplink import PuschLink
from duidd.core.nr.config import Pusch, User
from duidd.core.nr.dmrs import DmrsLayout
from duidd.core.nr.transport import Payload
from duidd.core.scenario.reading import make_scenario
from duidd.core.scenario.scenario import Scenario
from duidd.registry.discovery import installed
from duidd.studies.radio.grants.schedule import Group

KEPT_LINKS = 128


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
        self._kept = functools.lru_cache(maxsize=KEPT_LINKS)(self._link)

    def link_for(self, group: Group, dmrs: DmrsLayout) -> PuschLink:
        """Where an allocation starts shows only in its `dmrs`."""
        users = tuple(_from_the_edge(grant.user) for grant in group)
        payloads = tuple(grant.resent or grant.stated for grant in group)
        return self._kept(users, tuple(grant.like for grant in group), payloads, dmrs)

    def _link(
        self,
        users: tuple[User, ...],
        like: tuple[int, ...],
        resent: tuple[Payload | None, ...],
        dmrs: DmrsLayout,
    ) -> PuschLink:
        def renumbered(own: Mapping[int, Any]) -> dict[int, Any]:
            return {place: own[number] for place, number in enumerate(like) if number in own}

        channels, waveforms = map(renumbered, (self._scenario.user_channels, self._scenario.user_waveforms))
        pusch = Pusch({}, users)
        scenario = replace(self._scenario, pusch=pusch, user_channels=channels, user_waveforms=waveforms)
        return self._build(scenario, self._cache_dir, dmrs, resent)


@functools.lru_cache(maxsize=1024)
def _from_the_edge(user: User) -> User:
    return user.model_copy(update={"n_start_bwp": 0})
