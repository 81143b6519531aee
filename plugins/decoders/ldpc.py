"""Damped message passing, with the schedule and the check rule as independent options."""

import functools
from collections.abc import Mapping
from typing import Any, Literal

import pydantic

from duidd import core
from duidd.core import Decoded, Decoder, Parameter, Params, Tensor, tf
from duidd.plugins.decoders import message_passing

_TRAINED_BY_RULE = {"minsum": (), "normalized": ("scale",), "offset": ("scale", "offset"), "sumproduct": ()}
_STARTS = {"normalized": {"scale": 0.8}, "offset": {"scale": 1.0, "offset": 0.4}}


class Ldpc(Decoder):
    """Damped belief propagation: λ ← (1 − μ − ξ)·m + μ·λ + ξ·φ, from γ times the previous decoder's λ."""

    name = "ldpc"
    default_iterations = 12
    jit = False  # XLA is slow on gathers, and slower still to compile their gradients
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
        per_layer: bool = pydantic.Field(False, description="also train a scale and an offset for each layer")

        @pydantic.model_validator(mode="after")
        def _all_used(self) -> Any:
            if self.order != "reverse" and self.schedule == "flooding":
                raise ValueError("'order' needs schedule=layered")
            if self.per_layer and not _TRAINED_BY_RULE[self.rule]:
                raise ValueError("'per_layer' needs rule=normalized or rule=offset")
            for key in ("scale", "offset"):
                if getattr(self, key) is not None and key not in _TRAINED_BY_RULE[self.rule]:
                    raise ValueError(f"rule={self.rule} has no '{key}'")
                if getattr(self, key) == _STARTS.get(self.rule, {}).get(key):
                    self.__dict__[key] = None  # one spelling for the default
            return self

    def parameters(self) -> Mapping[str, Parameter]:
        options, count, rows = self.options, self.place.iterations, len(self.place.code.graph.rows)
        parameters = {name: Parameter([0.0] * count, 0, 1) for name in ("mu", "xi")}
        if self.place.has_state:
            parameters["gamma"] = Parameter(1.0)
        for name in _TRAINED_BY_RULE[options.rule]:
            start = _STARTS[options.rule][name] if getattr(options, name) is None else getattr(options, name)
            parameters[name] = Parameter([start] * count, low=0)
            if options.per_layer:
                parameters[f"layer_{name}"] = Parameter([1.0] * rows, low=0)
        return parameters

    @functools.cached_property
    def _row_order(self) -> tuple[int, ...]:
        rows = self.place.code.graph.rows
        order = range(len(rows))[:: 1 if self.options.order == "forward" else -1]
        return tuple(
            sorted(order, key=lambda row: len(rows[row])) if self.options.order == "degree" else order
        )

    @property
    def _variant(self) -> dict[str, bool]:
        return {
            "layered": self.options.schedule == "layered",
            "sum_product": self.options.rule == "sumproduct",
        }

    def decode(self, llr: Tensor, state: Tensor | None, params: Params) -> Decoded:
        graph, ones = self.place.code.graph, tf.ones(self.place.iterations)
        rows = tf.ones(len(graph.rows))
        weights = message_passing.Weights(
            params["mu"],
            params["xi"],
            params.get("scale", ones)[:, None] * params.get("layer_scale", rows),
            params.get("offset", 0 * ones)[:, None] * params.get("layer_offset", rows),
        )
        messages = None if state is None else params["gamma"] * state
        return message_passing.decode(graph, self._row_order, llr, messages, weights, **self._variant)
