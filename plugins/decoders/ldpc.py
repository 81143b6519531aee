"""Damped message passing, with the schedule and the check rule as independent options."""

import functools
import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pydantic

from duidd import core
from duidd.core import Cost, Edit, FixedPoint, MessageWeights, Parameter, Params, tf
from duidd.plugins.decoders import row_edits, row_planning

_TRAINED_BY_RULE = {"minsum": (), "normalized": ("scale",), "offset": ("scale", "offset"), "sumproduct": ()}
_WEIGHING = {"minsum": 0, "normalized": 1, "offset": 3, "sumproduct": 0}  # operations on a size
_REPLANNED = 0.1  # how often an edit plans a stated sequence anew, which takes far longer than other edits
_STARTS = {"normalized": {"scale": 0.8}, "offset": {"scale": 1.0, "offset": 0.4}}


class Ldpc(core.MessagePassing):
    """Damped belief propagation: λ ← (1 − μ − ξ)·m + μ·λ + ξ·φ, from γ times the previous decoder's λ."""

    name = "ldpc"
    search_options = {
        "schedule": ("flooding", "layered"),
        "rule": ("minsum", "normalized", "offset", "sumproduct"),
    }
    search_savings = {"bits": (None, 4, 5, 6)}

    class Options(core.Options):
        schedule: Literal["flooding", "layered"] = "flooding"
        order: Literal["reverse", "forward", "degree"] = pydantic.Field(
            "reverse", description="of the layers: last check first, first check first, or fewest edges first"
        )
        rows: core.Indices = pydantic.Field(
            None, description="the layers that an iteration updates, in place of `order`: 0-3/7/11-9/0"
        )
        rule: Literal["minsum", "normalized", "offset", "sumproduct"] = "minsum"
        scale: float | None = pydantic.Field(
            None, gt=0, le=4, description="starting value: 0.8 for normalized, 1 for offset"
        )
        offset: float | None = pydantic.Field(None, ge=0, le=20, description="starting value: 0.4")
        weights: Literal["iteration", "layer", "edge"] = pydantic.Field(
            "iteration", description="also train a factor for each layer, or for each iteration and base edge"
        )

        bits: int | None = pydantic.Field(None, ge=2, le=10, description="of a message, for fixed point")
        input_bits: int | None = pydantic.Field(None, ge=2, le=14, description="by default `bits`")
        posterior_bits: int | None = pydantic.Field(None, ge=2, le=14, description="by default `bits` + 2")
        step: float | None = pydantic.Field(
            None, gt=0, le=20, description="starting value: 0.5, halved for each bit beyond 6"
        )
        levels: Literal["uniform", "geometric"] = pydantic.Field(
            "uniform", description="a message's sizes: 0, 1, 2, 3, … or 0, 1, 3, 7, …"
        )
        convert: bool = pydantic.Field(
            False, description="take the last decoder's messages as the same LLRs, whatever its arithmetic"
        )

        @pydantic.model_validator(mode="before")
        @classmethod
        def _as_stored(cls, given: dict[str, Any]) -> dict[str, Any]:
            """Stored weights, studies and study files may spell weights=layer as per_layer=true."""
            options = dict(given)
            if "per_layer" in options and pydantic.TypeAdapter(bool).validate_python(
                options.pop("per_layer")
            ):
                if options.get("weights") == "edge":
                    raise ValueError("give 'per_layer' or 'weights', not both")
                options["weights"] = "layer"
            return options

        @property
        def word_lengths(self) -> FixedPoint | None:
            """The defaults follow the bits of the largest message."""
            if self.bits is None:
                return None
            span = 2 ** (self.bits - 1) if self.levels == "geometric" else self.bits
            posterior = self.posterior_bits or max(span + 2, self.input_bits or 0)
            return FixedPoint(
                self.bits, self.input_bits or min(span, posterior), posterior, self.levels == "geometric"
            )

        @property
        def first_step(self) -> float:
            return self.step or 0.5 ** max((self.bits or 0) - 5, 1)

        @pydantic.model_validator(mode="after")
        def _fixed_point(self) -> Any:
            given = [
                key
                for key in ("input_bits", "posterior_bits", "step", "levels")
                if getattr(self, key) not in (None, "uniform")
            ]
            if (fixed := self.word_lengths) is None:
                if given:
                    raise ValueError(f"'{given[0]}' needs 'bits'")
                return self
            if self.rule == "sumproduct":
                raise ValueError("'bits' needs a min-sum rule; rule=sumproduct is in floating point only")
            if fixed.input_bits > fixed.posterior_bits:
                raise ValueError("the posterior starts as the input, so 'posterior_bits' cannot be fewer")
            if fixed.geometric and fixed.bits > 4:
                raise ValueError("levels=geometric is for up to 4 bits")
            for key in (key for key in given if key != "levels"):  # one spelling for the default
                without = self.model_copy(update={key: None})
                if (without.word_lengths, without.first_step) == (fixed, self.first_step):
                    self.__dict__[key] = None
            return self

        @pydantic.model_validator(mode="after")
        def _all_used(self) -> Any:
            if self.rows:
                if self.order != "reverse":
                    raise ValueError("give 'order' or 'rows', not both")
                if self.schedule == "flooding" and "schedule" in self.model_fields_set:
                    raise ValueError("'rows' needs schedule=layered")
                self.__dict__["schedule"] = "layered"
            if self.order != "reverse" and self.schedule == "flooding":
                raise ValueError("'order' needs schedule=layered")
            for key in ("scale", "offset"):
                if getattr(self, key) is not None and key not in _TRAINED_BY_RULE[self.rule]:
                    raise ValueError(f"rule={self.rule} has no '{key}'")
                if getattr(self, key) == _STARTS.get(self.rule, {}).get(key):
                    self.__dict__[key] = None  # one spelling for the default
            return self

    @classmethod
    def iterations_for(cls, options: Any) -> int | None:
        return 1 if options.rows else cls.default_iterations

    @property
    def grain(self) -> str:
        return str(self.options.weights)

    def parameters(self) -> Mapping[str, Parameter]:
        options, count, graph = self.options, self.place.iterations, self._graph
        parameters = {name: Parameter([0.0] * count, 0, 1) for name in ("mu", "xi")}
        if self.place.has_state:
            between_steps = options.convert and options.bits and self.place.last_step
            parameters["gamma"] = Parameter(
                self.place.last_step / options.first_step if between_steps else 1.0
            )
        for name in _TRAINED_BY_RULE[options.rule] or ("scale",):
            if name in _TRAINED_BY_RULE[options.rule]:
                start = (
                    _STARTS[options.rule][name] if getattr(options, name) is None else getattr(options, name)
                )
                parameters[name] = Parameter([start] * count, low=0)
            if self.grain != "iteration":
                shape = (len(graph.rows),) if self.grain == "layer" else (count, sum(map(len, graph.rows)))
                parameters[f"{self.grain}_{name}"] = Parameter(np.ones(shape), low=0)
        if options.bits:
            # ξ feeds a posterior back to itself until it saturates, which the gradient cannot see.
            parameters["xi"] = replace(parameters["xi"], frozen=True)
            parameters["step"] = Parameter(options.first_step, low=options.first_step / 8)
        return parameters

    @property
    def fixed_point(self) -> FixedPoint | None:
        return self.options.word_lengths

    def warnings(self) -> Sequence[str]:
        if (fixed := self.fixed_point) is None:
            return ()
        faults = {
            "a posterior no wider than the messages saturates and loses what it holds, which gives an error "
            "floor; raise posterior_bits": 2 ** (fixed.posterior_bits - 1) - 1 <= fixed.largest_message,
            "messages that cannot reach an LLR of 2 do not correct confident errors; raise bits or step, or "
            "use levels=geometric": fixed.largest_message * self.options.first_step < 2,
            "no message can overturn a saturated wrong input that is wider than the messages, which gives "
            "an error floor; lower input_bits": 2 ** (fixed.input_bits - 1) - 1 > fixed.largest_message,
        }
        return [text for text, found in faults.items() if found]

    @functools.cached_property
    def layered(self) -> bool:
        return self.options.schedule == "layered"

    @functools.cached_property
    def sum_product(self) -> bool:
        return self.options.rule == "sumproduct"

    @functools.cached_property
    def converts(self) -> bool:
        return bool(self.options.convert)

    @functools.cached_property
    def row_order(self) -> tuple[int, ...]:
        if self.options.rows:
            return tuple(self.options.rows)
        rows = self._graph.rows
        order = range(len(rows))[:: 1 if self.options.order == "forward" else -1]
        return tuple(
            sorted(order, key=lambda row: len(rows[row])) if self.options.order == "degree" else order
        )

    def search_edits(self, generator: random.Random) -> Iterator[Edit]:
        """Converted messages, a planned sequence with the same edge updates, and small changes of rows."""
        options, place, graph = self.options, self.place, self._graph
        if not options.convert and place.last_step not in (None, options.first_step if options.bits else 0):
            yield Edit({"convert": True})
        layered, whole = {"schedule": "layered", "order": "reverse"}, self.row_order * place.iterations
        afresh = not options.rows or generator.random() < _REPLANNED
        if afresh and len(graph.rows) <= row_planning.MOST_ROWS and len(whole) <= row_planning.MOST_VISITS:
            before = tuple(range(len(graph.rows)))[::-1] * place.has_state
            if (rows := row_planning.planned(graph, whole, before)) != whole:
                yield Edit({**layered, "rows": rows}, 1)
        for edit in row_edits.EDITS:
            if (rows := edit(self.row_order, len(graph.rows), generator)) != self.row_order:
                yield Edit({**layered, "rows": rows})
        if options.rows:
            yield Edit({"rows": None}, max(1, round(self.cost().decoder_iterations)))

    def message_weights(self, params: Params) -> MessageWeights:
        def weight(name: str, default: float) -> core.Tensor:
            value = params[name][:, None] if name in params else default
            if f"layer_{name}" in params:
                return value * tf.gather(params[f"layer_{name}"], self._graph.base_edges[:, 0])
            return value * params.get(f"edge_{name}", 1.0)

        scale, offset = weight("scale", 1.0), weight("offset", 0.0)
        return MessageWeights(scale, offset, weight("mu", 0.0), weight("xi", 0.0), params.get("gamma", 1.0))

    def _weighing(self) -> tuple[int, bool]:
        return max(_WEIGHING[self.options.rule], self.grain != "iteration"), self.grain == "edge"

    def cost(self) -> Cost:
        cost, graph = super().cost(), self._graph
        if (fixed := self.fixed_point) is None:
            return cost
        memory = self.link.users * (
            fixed.bits * graph.edge_count + fixed.posterior_bits * graph.variable_count
        )
        operations = (cost.decoder_operations or 0) * fixed.posterior_bits / 32
        return replace(cost, decoder_operations=operations, memory_bits=memory)
