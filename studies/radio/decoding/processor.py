"""A receiver with its values and its engine, which lives as long as a recording and takes any link."""

import functools
from collections.abc import Callable

from duidd.core.air.samples import Samples
from duidd.core.graph.engine import Engine
from duidd.core.graph.observer import Observer
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver, Reception
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link.link import Link
from duidd.studies.radio.grants.cell import KEPT_LINKS


class Processor:
    def __init__(
        self,
        receiver: Receiver,
        values: Values,
        new_engine: Callable[[LinkShape], Engine],
        early_exit: bool,
        threads: int,
    ) -> None:
        self.receiver, self.threads = receiver, threads
        self._new_engine, self._early_exit = new_engine, early_exit
        self._on = functools.lru_cache(KEPT_LINKS)(lambda link: receiver.on(link, values))

    def run(self, link: Link, samples: Samples, observer: Observer | None) -> Reception:
        """One pass over frames of this `link`. Several threads may call it at once."""
        receiver, values = self._on(link)
        return receiver.run(self._new_engine(link.shape), samples, values, self._early_exit, observer)
