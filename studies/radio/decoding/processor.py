"""A receiver with its values and its engine, which lives as long as a recording and takes any link."""

import functools

from duidd.core.air.samples import Samples
from duidd.core.graph.engine import Engine
from duidd.core.graph.observer import Observer
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver, Reception
from duidd.core.link.link import Link
from duidd.studies.radio.grants.cell import KEPT_LINKS
from duidd.studies.support import memory


class Processor:
    def __init__(
        self,
        receiver: Receiver,
        values: Values,
        engine: type[Engine],
        early_exit: bool,
        threads: int,
    ) -> None:
        self.receiver, self.threads = receiver, threads
        self._engine, self._early_exit = engine, early_exit
        self._on = functools.lru_cache(KEPT_LINKS)(lambda link: receiver.on(link, values))

    def batching(self, threads: int) -> tuple[int, int]:
        """Frames a batch of the receiver's own link, and as many of the `threads` as memory allows."""
        return memory.batching(self.receiver, self._engine.batching, threads, training=False)

    def run(self, link: Link, samples: Samples, observer: Observer | None) -> Reception:
        """One pass over frames of this `link`. Several threads may call it at once."""
        receiver, values = self._on(link)
        return receiver.run(self._engine(link.shape), samples, values, self._early_exit, observer)
