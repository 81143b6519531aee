"""Recognising the textbook's detectors among recorded calls.

With the residual r = matched − G·s, a filter gives the estimate s + W·r. The three are one step, so neither r
nor W is ever stored. All values have an entry for each user and resource element, except for scalars.

| step | takes | gives |
|---|---|---|
| `prior`, `parameter`, `constant` | nothing; a name, and an index or None; a number | LLRs; a scalar |
| `moments` | LLRs | the pair of s and ν |
| `mmse` | s or None, and ν | the pair of an estimate and its precision |
| `first`, `second` | a pair | a part of it |
| `lmmse_estimate`, `matched_estimate` | s or None | an estimate |
| `lmmse_precision`, `matched_precision` | nothing; ν and κ | a precision |
| `demap` | an estimate and its precision | LLRs |
| `add`, `sub`, `mul`, `truediv` | two values of one kind, or one and a scalar | that kind |
| `scale` | complex values and real ones | their product |
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from duidd.core.compiler.calls import Call, refusal
from duidd.core.interfaces.detector import Detector

Kind = Literal["scalar", "real", "complex", "llr", "pair"]


class Step(NamedTuple):
    name: str
    kind: Kind
    operands: tuple[int | None, ...]  # the numbers of earlier steps
    settings: tuple[Any, ...]


class Chain(NamedTuple):
    """`result` is the number of the step that gives the LLRs."""

    steps: tuple[Step, ...]
    result: int

    def closing_filter(self) -> int | None:
        """The `mmse` step whose estimate and precision are demapped last, if the prior gives only moments.

        Where users take turns, that step and the demapping can then be done for one user alone.
        """
        last = self.steps[self.result]
        if last.name != "demap":
            return None
        estimate, precision = (self.steps[number] for number in last.operands if number is not None)
        if (estimate.name, precision.name) != ("first", "second") or estimate.operands != precision.operands:
            return None
        (pair,) = estimate.operands
        closes = (
            pair is not None and self.steps[pair].name == "mmse" and None not in self.steps[pair].operands
        )
        of_llrs = [step.name for step in self.steps if step.kind == "llr" or step.name == "moments"]
        return pair if closes and of_llrs == ["prior", "moments", "demap"] else None


class _Filtered(NamedTuple):
    """W·(matched − G·s). With no `mean` nothing is cancelled."""

    weights: Call
    mean: Call | None


def _filtered(call: Any) -> _Filtered | None:
    match call:
        case Call("matvec", (Call("lmmse_filter") as weights, residual)):
            pass
        case Call("matvec", (Call("first", (Call("mmse_filter", (Call("gram"), _)) as weights,)), residual)):
            pass
        case Call(
            "scale", (residual, Call("first", (Call("matched_filter", (Call("gram"), *_)) as weights,)))
        ):
            pass
        case _:
            return None
    match residual:
        case Call("matched"):
            return _Filtered(weights, None)
        case Call("sub", (Call("matched"), Call("matvec", (Call("gram"), mean)))):
            return _Filtered(weights, mean)
    return None


class _Recogniser:
    """Its methods give the numbers of steps. Equal steps are one."""

    def __init__(self, block: Detector, parameters: Mapping[str, tuple[int, ...]]) -> None:
        self._block, self._parameters = block, parameters
        self.steps: list[Step] = []
        self._known: dict[Any, int] = {}  # by call
        self._means: dict[Call, int | None] = {}  # what each MMSE filter was first applied with

    def value(self, call: Any, user: Call, *kinds: Kind) -> int:
        """Of an operand of `user`, which needs one of `kinds`, if any are given."""
        if call not in self._known and (number := self._recognised(call)) is not None:
            self._known[call] = number
        if call not in self._known or (kinds and self.steps[self._known[call]].kind not in kinds):
            at_fault = call if call not in self._known and isinstance(call, Call) and call.operands else user
            raise refusal(self._block, at_fault.stack, "the helpers have no kernel for this")
        return self._known[call]

    def _step(self, name: str, kind: Kind, *operands: int | None, settings: tuple[Any, ...] = ()) -> int:
        if (step := Step(name, kind, operands, settings)) not in self.steps:
            self.steps.append(step)
        return self.steps.index(step)

    def _recognised(self, call: Any) -> int | None:
        link = self._block.link
        if not isinstance(call, Call):
            return self._step("constant", "scalar", settings=(float(call),)) if _is_number(call) else None
        if filtered := _filtered(call):
            estimate, mean = self._estimate(filtered, call)
            return estimate if mean is None else self._step("sub", "complex", estimate, mean)
        match call:
            case Call("prior"):
                return self._step("prior", "llr")
            case Call("lmmse_precision"):
                return self._step("lmmse_precision", "real")
            case Call("parameter", (name,)) if not self._parameters[name]:
                return self._step("parameter", "scalar", settings=(name, None))
            case Call("index", (Call("parameter", (name,)), int(index))) if len(self._parameters[name]) == 1:
                return self._step(
                    "parameter", "scalar", settings=(name, range(*self._parameters[name])[index])
                )
            case Call("first" | "second" as part, (Call("moments", (llr, bits)),)):
                if (bits or link.bits_per_symbol) == link.modulation:
                    pair = self._step("moments", "pair", self.value(llr, call, "llr"))
                    return self._step(part, "complex" if part == "first" else "real", pair)
            case Call("second", (Call("mmse_filter", (Call("gram"), _)) as weights,)):
                return self._step("second", "real", self._mmse(weights, self._means.get(weights)))
            case Call("second", (Call("matched_filter", (Call("gram"), variance, kappa)),)):
                operands = self.value(variance, call, "real"), self.value(kappa, call, "scalar")
                return self._step("matched_precision", "real", *operands)
            case Call("demap", (estimate, precision, link.modulation)):
                operands = self.value(estimate, call, "complex"), self.value(precision, call, "real")
                return self._step("demap", "llr", *operands)
            case Call("add" | "sub" | "mul" | "truediv" | "scale"):
                return self._arithmetic(call)
        return None

    def _mmse(self, weights: Call, mean: int | None) -> int:
        self._means.setdefault(weights, mean)  # its precision is the same for every mean
        return self._step("mmse", "pair", mean, self.value(weights.operands[1], weights, "real"))

    def _estimate(self, filtered: _Filtered, user: Call) -> tuple[int, int | None]:
        """s + W·r, and s."""
        mean = None if filtered.mean is None else self.value(filtered.mean, user, "complex")
        if filtered.weights.name == "mmse_filter":
            return self._step("first", "complex", self._mmse(filtered.weights, mean)), mean
        return self._step(filtered.weights.name.replace("filter", "estimate"), "complex", mean), mean

    def _arithmetic(self, call: Call) -> int | None:
        for term, correction in (call.operands, call.operands[::-1]) if call.name == "add" else ():
            if filtered := _filtered(correction):
                estimate, mean = self._estimate(filtered, call)
                if mean == self.value(term, call):
                    return estimate
        operands = [self.value(each, call) for each in call.operands]
        name = "mul" if call.name == "scale" else call.name
        left, right = (self.steps[each].kind for each in operands)
        match call.name, left, right:
            case "scale", "complex", "real":
                return self._step("scale", "complex", *operands)
            case (
                ("add" | "sub", "complex", "complex")
                | ("mul" | "truediv" | "scale", "complex", "scalar")
                | ("mul", "scalar", "complex")
            ):
                return self._step(name, "complex", *operands)
            case _ if "complex" not in (left, right) and (left == right or "scalar" in (left, right)):
                return self._step(name, right if left == "scalar" else left, *operands)
        return None


def _is_number(operand: Any) -> bool:
    return operand is not None and not isinstance(operand, tuple)


def recognise(block: Detector, llr: Call, parameters: Mapping[str, tuple[int, ...]]) -> Chain:
    """The steps that give `llr`. `parameters` has the shape of each."""
    recogniser = _Recogniser(block, parameters)
    try:
        result = recogniser.value(llr, Call("return"), "llr")
    except RecursionError:
        raise refusal(block, (), "its chain of helpers is too long") from None
    return Chain(tuple(recogniser.steps), result)
