"""Watching a pass. `inspect`, `export` and `receive` attach to the one loop that also simulates."""

from typing import Any, ClassVar

import numpy as np

from duidd.core.air.block_map import BlockMap
from duidd.core.graph.engine import Engine
from duidd.core.graph.stages import Stage
from duidd.core.interfaces.exchange import StageLLRs


class Observer:
    """It does nothing. A subclass overrides the moments that it cares for; LLRs are the engine's."""

    reads_posteriors: ClassVar[bool] = False  # also of frames that early exit lets go
    reads_last_posterior: ClassVar[bool] = False  # only without early exit, whose last rule it would change

    def prior(self, engine: Engine, stage: Stage, prior: Any) -> Any:
        """The prior that the stage's refiners and detector are to get."""
        return prior

    def taking_in(self, engine: Engine, stage: Stage) -> None:
        """The refiners are done, and an integer stage is about to read what the engine has `heard`."""

    def ordered(self, stage: Stage, order: np.ndarray) -> None:
        """The stage has sorted the users; `order` is [frame, place]."""

    def decoder_input(self, engine: Engine, stage: Stage, llr: Any) -> Any:
        """The LLRs that the stage's decoder is to get."""
        return llr

    def decoded(self, stage: Stage, block_map: BlockMap, chosen: np.ndarray, iterations: np.ndarray) -> None:
        """Of the map's users those `chosen` [frame, user] had these `iterations` [frame, code block]."""

    def stage_ended(self, engine: Engine, stage: Stage, llrs: StageLLRs) -> None:
        """A user whom the stage left out has the LLRs of its last stage."""


class Trace(Observer):
    """Keeps every stage's LLRs, [frame, stream, n]. The last posterior is of no use."""

    reads_posteriors = True

    def __init__(self) -> None:
        self.history: list[StageLLRs[np.ndarray]] = []

    def stage_ended(self, engine: Engine, stage: Stage, llrs: StageLLRs) -> None:
        self.history.append(StageLLRs(*map(engine.read, llrs)))


class WholeTrace(Trace):
    """With the last posterior too."""

    reads_last_posterior = True
