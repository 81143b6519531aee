"""The link that a scenario describes."""

from pathlib import Path

from duidd.core.link.link import Link
from duidd.core.link.paper import PaperLink
from duidd.core.link.uplink import PuschLink
from duidd.core.scenario.scenario import Scenario


def make_link(scenario: Scenario, cache_dir: Path) -> Link:
    return PuschLink(scenario, cache_dir) if scenario.pusch else PaperLink(scenario, cache_dir)
