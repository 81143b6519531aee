"""Damped message passing, with the schedule and the check rule as independent options."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pydantic

from duidd import core
from duidd.core import Cost, MessageWeights, Parameter, Params, tf

_TRAINED_BY_RULE = {"minsum": (), "normalized": ("scale",), "offset": ("scale", "offset"), "sumproduct": ()}
_WEIGHING = {"minsum": 0, "normalized": 1, "offset": 3, "sumproduct": 0}  # operations on a size
_STARTS = {"normalized": {"scale": 0.8}, "offset": {"scale": 1.0, "offset": 0.4}}


class Ldpc(core.MessagePassing):
    """Damped belief propagation: λ ← (1 − μ − ξ)·m + μ·λ + ξ·φ, from γ times the previous decoder's λ."""

    name = "ldpc"
    search_options = {
        "schedule": ("flooding", "layered"),
        "rule": ("minsum", "normalized", "offset", "sumproduct"),
    }

    class Options(core.Options):
        schedule: Literal["flooding", "layered"] = "flooding"
        order: Literal["reverse", "forward", "degree"] = pydantic.Field(
            "reverse", description="of the layers: last check first, first check first, or fewest edges first"
        )
        rule: Literal["minsum", "normalized", "offset", "sumproduct"] = "minsum"
        scale: float | None = pydantic.Field(
            None, gt=0, le=4, description="starting value: 0.8 for normalized, 1 for offset"
        )
        offset: float | None = pydantic.Field(None, ge=0, le=20, description="starting value: 0.4")
        per_layer: bool = pydantic.Field(False, description="the same as weights=layer")
        weights: Literal["iteration", "layer", "edge"] = pydantic.Field(
            "iteration", description="also train a factor for each layer, or for each iteration and base edge"
        )

        @pydantic.model_validator(mode="after")
        def _all_used(self) -> Any:
            if self.order != "reverse" and self.schedule == "flooding":
                raise ValueError("'order' needs schedule=layered")
            if self.per_layer and not _TRAINED_BY_RULE[self.rule]:
                raise ValueError("'per_layer' needs rule=normalized or rule=offset")
            if self.per_layer and self.weights == "edge":
                raise ValueError("give 'per_layer' or 'weights', not both")
            for key in ("scale", "offset"):
                if getattr(self, key) is not None and key not in _TRAINED_BY_RULE[self.rule]:
                    raise ValueError(f"rule={self.rule} has no '{key}'")
                if getattr(self, key) == _STARTS.get(self.rule, {}).get(key):
                    self.__dict__[key] = None  # one spelling for the default
            return self

    @property
    def grain(self) -> str:
        return "layer" if self.options.per_layer else self.options.weights

    def parameters(self) -> Mapping[str, Parameter]:
        options, count, graph = self.options, self.place.iterations, self.place.code.graph
        parameters = {name: Parameter([0.0] * count, 0, 1) for name in ("mu", "xi")}
        if self.place.has_state:
            parameters["gamma"] = Parameter(1.0)
        for name in _TRAINED_BY_RULE[options.rule] or ("scale",):
            if name in _TRAINED_BY_RULE[options.rule]:
                start = (
                    _STARTS[options.rule][name] if getattr(options, name) is None else getattr(options, name)
                )
                parameters[name] = Parameter([start] * count, low=0)
            if self.grain != "iteration":
                shape = (len(graph.rows),) if self.grain == "layer" else (count, sum(map(len, graph.rows)))
                parameters[f"{self.grain}_{name}"] = Parameter(np.ones(shape), low=0)
        return parameters

    @property
    def layered(self) -> bool:
        return self.options.schedule == "layered"

    @property
    def sum_product(self) -> bool:
        return self.options.rule == "sumproduct"

    @functools.cached_property
    def row_order(self) -> tuple[int, ...]:
        rows = self.place.code.graph.rows
        order = range(len(rows))[:: 1 if self.options.order == "forward" else -1]
        return tuple(
            sorted(order, key=lambda row: len(rows[row])) if self.options.order == "degree" else order
        )

    def message_weights(self, params: Params) -> MessageWeights:
        def weight(name: str, default: float) -> core.Tensor:
            value = params[name][:, None] if name in params else default
            if f"layer_{name}" in params:
                return value * tf.gather(params[f"layer_{name}"], self.place.code.graph.base_edges[:, 0])
            return value * params.get(f"edge_{name}", 1.0)

        scale, offset = weight("scale", 1.0), weight("offset", 0.0)
        return MessageWeights(scale, offset, weight("mu", 0.0), weight("xi", 0.0), params.get("gamma", 1.0))

    def cost(self) -> Cost:
        """Under min-sum, weights that a check's edges share act on its two least sizes alone."""
        cost, graph, weighing = super().cost(), self.place.code.graph, _WEIGHING[self.options.rule]
        edges = cost.decoder_edge_updates
        checks = edges / graph.edge_count * sum(map(graph.checks_in, range(len(graph.rows))))
        weighing = max(weighing, self.grain != "iteration")
        weighed = edges if self.grain == "edge" or self.sum_product else 2 * checks
        return replace(
            cost, decoder_operations=(cost.decoder_operations or 0) - 3 * edges + weighing * weighed
        )
