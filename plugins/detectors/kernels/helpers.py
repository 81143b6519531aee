"""A plugin's `detect` on the kernels, if it is written with the public helpers and arithmetic alone.

It is called with stand-ins for its tensors. Those for G·s, the residual and the filters only say what they
are, so that a filter times a residual becomes one kernel. Anything else that is done to a stand-in raises,
and the definition then takes the next of the engine's routes.
"""

import functools
import operator
import traceback
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from duidd.core import Detector, Observation, Params
from duidd.core.engines.kernels import qam
from duidd.core.engines.kernels.attach import stands_in_for
from duidd.core.engines.kernels.mix import ONE
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.engines.kernels.traced.formula import NotTraceableError
from duidd.core.engines.kernels.traced.tracing import line_in
from duidd.core.graph.held import held_by
from duidd.core.interfaces.detector import keeps_state
from duidd.plugins.detectors.kernels import fixed_filter, mmse, precision

_NUMBERS = ("scalar", "real", "complex", "llr")  # the kinds that have values


class _StandIn:
    """`about` is the mean that a residual or a correction belongs to, or what applies a filter."""

    __array_ufunc__ = None

    def __init__(
        self, run: "_Run", kind: str, make: Callable[[], np.ndarray] | None = None, about: Any = None
    ) -> None:
        self.run, self.kind, self.about, self._make = run, kind, about, make

    @functools.cached_property
    def planes(self) -> np.ndarray:
        assert self._make, f"a {self.kind} has no values"
        return self._make()

    def run_helper(self, name: str, *arguments: Any, **named: Any) -> Any:
        return getattr(self.run, name)(*arguments, **named)

    def __getitem__(self, index: int) -> "_StandIn":
        _require(self.kind == "list" and type(index) is int)
        return self.run.known("scalar", self.run.tape.pick(self.planes, index % len(self.planes)))

    def __eq__(self, other: object) -> bool:
        raise TypeError

    __bool__ = __iter__ = None  # type: ignore[assignment]


def _require(holds: bool) -> None:
    if not holds:
        raise TypeError


def _arithmetic(operation: Callable[[Any, Any], Any], reflected: bool) -> Callable[..., _StandIn]:
    return lambda own, other: own.run.combine(operation, *(own, other)[:: -1 if reflected else 1])


for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "r"):
        setattr(_StandIn, f"__{_prefix}{_name}__", _arithmetic(getattr(operator, _name), bool(_prefix)))


class _Run:
    def __init__(self, tape: Tape, seen: KernelObservation) -> None:
        self.tape, self._seen = tape, seen
        self.matched = _StandIn(self, "residual", about=None)
        self.gram = _StandIn(self, "gram")

    def known(self, kind: str, planes: np.ndarray) -> _StandIn:
        return _StandIn(self, kind, lambda: planes)

    def observation(self) -> Observation:
        first = _StandIn(
            self, "filter", about=lambda mean: fixed_filter.estimate(self.tape, self._seen, mean, ONE)
        )
        rho = _StandIn(self, "real", functools.partial(precision.of_lmmse, self.tape, self._seen))
        return Observation(*(_StandIn(self, "samples"),) * 2, self.gram, self.matched, first, rho)

    def _operand(self, value: Any) -> _StandIn:
        value = self.known("scalar", np.array(value, np.float32)) if isinstance(value, Real) else value
        _require(isinstance(value, _StandIn) and value.kind in _NUMBERS)
        return value

    def combine(self, operation: Callable[[Any, Any], Any], left: Any, right: Any) -> _StandIn:
        if operation is operator.sub and left is self.matched and right.kind == "interference":
            return _StandIn(self, "residual", about=right.about)
        left, right = self._operand(left), self._operand(right)
        for mean, correction in ((left, right), (right, left)):
            if operation is operator.add and correction.about and correction.about[0] is mean:
                return self.known("complex", correction.about[1])
        kinds = {left.kind, right.kind} - {"scalar"} or {"scalar"}
        linear = (
            left.kind == right.kind if operation in (operator.add, operator.sub) else right.kind == "scalar"
        )
        _require(len(kinds) == 1 and (linear or "complex" not in kinds))
        return self._apply(
            kinds.pop(), operation, Taped(self.tape, left.planes), Taped(self.tape, right.planes)
        )

    def _apply(self, kind: str, operation: Callable[[Any, Any], Any], left: Taped, right: Taped) -> _StandIn:
        return self.known(kind, operation(left, right).value)

    def _filtered(self, apply: Callable[[np.ndarray | None], np.ndarray], residual: _StandIn) -> _StandIn:
        """The kernels give the mean plus the filtered residual, which is mostly what is wanted next."""
        _require(residual.kind == "residual")
        mean, tape = residual.about, self.tape
        if mean is None:
            return self.known("complex", apply(None))
        estimate = apply(mean.planes)
        return _StandIn(
            self,
            "complex",
            lambda: (Taped(tape, estimate) - Taped(tape, mean.planes)).value,
            (mean, estimate),
        )

    def moments(self, llr: _StandIn, bits_per_symbol: Any = None) -> tuple[_StandIn, _StandIn]:
        link = self._seen.link
        _require(llr.kind == "llr" and (bits_per_symbol or link.bits_per_symbol) == link.modulation)
        mean, variance = qam.moments(self.tape, link, llr.planes)
        return self.known("complex", mean), self.known("real", variance)

    def demap(self, estimate: _StandIn, precision: _StandIn, bits_per_symbol: Any) -> _StandIn:
        link = self._seen.link
        _require((estimate.kind, precision.kind, bits_per_symbol) == ("complex", "real", link.modulation))
        return self.known("llr", qam.demap(self.tape, link, estimate.planes, precision.planes))

    def matvec(self, matrix: _StandIn, vector: _StandIn) -> _StandIn:
        if matrix is self.gram and vector.kind == "complex":
            return _StandIn(self, "interference", about=vector)
        _require(matrix.kind == "filter")
        return self._filtered(matrix.about, vector)

    def scale(self, values: _StandIn, factor: Any) -> _StandIn:
        if getattr(factor, "kind", None) == "weights":
            return self._filtered(factor.about, values)
        if values.kind != "complex" or self._operand(factor).kind != "real":
            return self.combine(operator.mul, values, factor)
        weights = Taped(self.tape, factor.planes)
        return self._apply(
            "complex",
            operator.mul,
            Taped(self.tape, values.planes),
            weights.reshape(*factor.planes.shape[:2], 1, -1),
        )

    def mmse_filter(self, gram: _StandIn, variance: _StandIn) -> tuple[_StandIn, _StandIn]:
        _require(gram is self.gram and variance.kind == "real")
        found: list[np.ndarray] = []

        def apply(mean: np.ndarray | None) -> np.ndarray:
            mean = np.zeros_like(self._seen.matched) if mean is None else mean
            found[:] = mmse.equalize(self.tape, self._seen, mean, variance.planes)
            return found[0]

        def rho() -> np.ndarray:
            if not found:
                apply(None)
            return found[1]

        return _StandIn(self, "filter", about=apply), _StandIn(self, "real", rho)

    def matched_filter(
        self, gram: _StandIn, variance: _StandIn, kappa: Any = 1.0
    ) -> tuple[_StandIn, _StandIn]:
        _require(gram is self.gram and (variance.kind, self._operand(kappa).kind) == ("real", "scalar"))
        rho = precision.of_matched_filter(self.tape, self._seen, variance.planes, self._operand(kappa).planes)
        weights = _StandIn(
            self, "weights", about=lambda mean: fixed_filter.estimate(self.tape, self._seen, mean, None)
        )
        return weights, self.known("real", rho)


@stands_in_for(Detector, "_helpers")
def by_helpers(
    block: Detector, tape: Tape, seen: KernelObservation, prior: np.ndarray, params: Params
) -> np.ndarray:
    """The LLRs' planes. A `NotTraceableError` says where the helpers fall short."""
    if keeps_state(block):
        raise NotTraceableError("it keeps a state")
    if (held := held_by(block)) and held.variables:
        raise NotTraceableError("it holds layers or variables")
    run = _Run(tape, seen)
    given = {
        name: run.known({0: "scalar", 1: "list"}.get(np.ndim(each), "array"), each)
        for name, each in params.items()
    }
    try:
        with np.errstate(all="ignore"):
            llr = block.detect(run.observation(), run.known("llr", prior), given)
            _require(llr.kind == "llr")
            return llr.planes
    except Exception as error:  # a real fault shows again in the definition's own framework
        line = line_in(traceback.extract_tb(error.__traceback__), block)
        raise NotTraceableError(line or "its result is not from `demap`") from error
