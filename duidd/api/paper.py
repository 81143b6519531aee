"""`reproduce` and `receivers`."""

from typing import Unpack

from duidd.api.common import NO_LINK, Common, Context, check_seed
from duidd.core.support.errors import InputError
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.studies.jobs.shipped import Receivers, list_shipped
from duidd.studies.paper.experiment import Effort
from duidd.studies.paper.receivers import SCENARIOS
from duidd.studies.paper.reproduction import Reproduction, reproduce_paper
from duidd.studies.setup.scenarios import locate


@numbers_as_typed
def reproduce(
    *,
    quick: bool = False,
    shipped: bool = False,
    scenario: str | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    **common: Unpack[Common],
) -> Reproduction:
    """Train and measure the paper's receivers, draw its plots and judge its claims. A second run resumes."""
    context = Context(common)
    check_seed(seed)
    if scenario and locate(scenario).stem not in SCENARIOS:
        raise InputError(f"the paper's scenarios are {' and '.join(SCENARIOS)}; change them with --set")
    benches = [context.bench(name) for name in ([scenario] if scenario else SCENARIOS)]
    return reproduce_paper(benches, Effort(quick, shipped, seed), context.tracker, workers, scheduler)


def receivers(**common: Unpack[Common]) -> Receivers:
    """List the trained receivers that ship with the package. `weights=NAME` loads one."""
    Context(common, unused=NO_LINK)
    return list_shipped()
