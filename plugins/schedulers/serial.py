from typing import Literal

import pydantic

from duidd import core
from duidd.core import Cost, Observation, Tensor, tf


class Serial(core.Scheduler):
    """Users in turn: each group is detected and decoded, and the next group cancels it at once."""

    name = "serial"
    sorts_once = True
    search_options = {"group": (1, 2)}

    class Options(core.Options):
        order: Literal["strongest", "index"] = pydantic.Field(
            "strongest", description="by the mean SINR after the first LMMSE filter, or as they are numbered"
        )
        group: int = pydantic.Field(1, ge=1, description="users in a turn")

    @property
    def group(self) -> int:
        return self.options.group

    @property
    def order_in_integers(self) -> Literal["strongest", "index"]:
        return self.options.order

    def priority(self, observation: Observation, prior: Tensor) -> Tensor:
        sinr = tf.reduce_mean(observation.lmmse_precision, [1, 2])
        return sinr if self.options.order == "strongest" else tf.zeros_like(sinr)

    def cost(self) -> Cost:
        return Cost(
            shared=core.DetectorWork(self).shared("lmmse_filter") if self.options.order == "strongest" else {}
        )
