"""A receiver with its values and its engine, which lives as long as a recording and takes any link."""

from collections.abc import Callable
from typing import NamedTuple

from duidd.core.air.samples import Samples
from duidd.core.graph.engine import Engine
from duidd.core.graph.observer import Observer
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver, Reception
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link.link import Link


class Processor(NamedTuple):
    receiver: Receiver
    values: Values
    new_engine: Callable[[LinkShape], Engine]
    early_exit: bool
    threads: int

    def run(self, link: Link, samples: Samples, observer: Observer | None) -> Reception:
        """One pass over frames of this `link`. Several threads may call it at once."""
        receiver, values = self.receiver.on(link, self.values)
        return receiver.run(self.new_engine(link.shape), samples, values, self.early_exit, observer)
