"""A detector's definition as a netlist: from its calls of the helpers, or else from its TensorFlow graph."""

import inspect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from duidd.core.compiler import calls, functions, graphs, locality, operations
from duidd.core.compiler.formula import Complex, NotTraceableError, Op, Real
from duidd.core.compiler.integer.algebra import Algebra, Value, of_word
from duidd.core.compiler.integer.helpers import Helpers, llr_fraction, mixed
from duidd.core.compiler.integer.lowering import Lowering, NamedFormula
from duidd.core.compiler.integer.netlist import ONE, Format, Netlist, Product
from duidd.core.compiler.integer.observation import Shared, store_of
from duidd.core.compiler.integer.program import Output, Port
from duidd.core.compiler.locality import Local
from duidd.core.compiler.tracing import FRAMES, anew, as_in_measuring, require_plain_graph
from duidd.core.interfaces.detector import Detector, DetectorWords, keeps_state
from duidd.core.interfaces.grid import Grid
from duidd.core.interfaces.observation import Observation
from duidd.core.maths import dispatch
from duidd.core.networks.held import holds_variables
from duidd.core.support.lazy import require_usable_tensorflow, tf
from duidd.core.support.seeding import seeded

Shapes = dict[str, tuple[int, ...]]  # of the parameters, in the order of their entries
_OPERATORS = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "truediv": functions.divide}
_NAMES = {"add": "sum", "sub": "difference", "mul": "product", "truediv": "quotient", "scale": "product"}
# In a graph these helpers have their own forms too. Each has the axes that it works along in its tensors.
_OWN_FORMS = {
    "moments": (1,),
    "axis_moments": (1,),
    "mmse_filter": (2, 1),
    "demap": (0, 0),
    "axis_demap": (0, 0),
}


class _Tracer:
    """`inputs` has one element's entries of the observation's fields and of the prior."""

    def __init__(self, block: Detector, shapes: Shapes, shared: Shared, has_prior: bool) -> None:
        self._block, self._shapes, link = block, shapes, block.link
        self.formula = formula = NamedFormula()
        self._helpers = Helpers(formula, shared.netlist.bits, link.coherence, link.antennas)
        leaves = [formula.leaf(Op.INPUT, "shared", place) for place in range(len(shared.values))]
        self._inputs = {name: np.array(leaves, object)[places] for name, places in shared.fields.items()}
        for name in self._inputs.keys() - {"lmmse_precision"}:
            self._inputs[name] = np.frompyfunc(Complex, 2, 1)(*np.moveaxis(self._inputs[name], -1, 0))
        rows = range(link.users * link.bits_per_symbol)
        prior = [formula.leaf(Op.INPUT, "prior", row) if has_prior else formula.zero for row in rows]
        self._inputs["prior"] = np.array(prior, object).reshape(link.users, -1)
        self._parameters = graphs.parameter_entries(formula, shapes)
        key = Helpers.filter_key(self._inputs["gram"], [formula.one] * link.users)
        self._helpers.filters[key] = self._inputs["lmmse_filter"], self._inputs["lmmse_precision"]
        self._called: dict[Any, Any] = {}  # results by call; in a graph, helpers by operation

    # From the calls

    def by_calls(self) -> list[int]:
        with seeded(0):
            last, _ = calls.record(anew(self._block), self._shapes)
        llr = np.asarray(self._result(last))
        if llr.shape != self._inputs["prior"].shape or not isinstance(llr.flat[0], Real):
            raise NotTraceableError("its LLRs are not [frame, symbol, subcarrier, stream, bit]")
        return [each.node for each in llr.flat]

    def _entries(self, operand: Any) -> np.ndarray:
        is_call = isinstance(operand, calls.Call)
        return np.asarray(self._result(operand) if is_call else self.formula.constant(operand), object)

    def _result(self, call: Any) -> Any:
        if call not in self._called:
            self._called[call] = self._evaluated(call)
        return self._called[call]

    def _evaluated(self, call: Any) -> Any:
        match call:
            case calls.Call(name, ()) if name in self._inputs:
                return self._inputs[name]
            case calls.Call("parameter", (name,)):
                return self._parameters[name].entries
            case calls.Call("index", (calls.Call("parameter") as whole, index)):
                return self._result(whole)[index]
            case calls.Call("first" | "second" as part, (pair,)):
                return self._result(pair)[part == "second"]
            case calls.Call("mean_over_symbols") if self._block.link.coherence == 1:
                raise calls.refusal(self._block, call.stack, "it combines different coherence blocks")
            case calls.Call(name, operands) if name in _OPERATORS or hasattr(Helpers, name):
                count = len(_OWN_FORMS.get(name, operands))
                given = list(map(self._entries, operands[:count]))
                is_residual = name == "sub" and getattr(operands[0], "name", "") == "matched"
                self.formula.naming("residual" if is_residual else _NAMES.get(name, name))
                if name in _OPERATORS:
                    return np.frompyfunc(lambda *pair: mixed(_OPERATORS[name], *pair), 2, 1)(*given)
                return getattr(self._helpers, name)(*given, *operands[count:])
        raise calls.refusal(self._block, getattr(call, "stack", ()), "this has no integer form in PyTorch")

    # From the graph

    def by_graph(self) -> list[int]:
        require_usable_tensorflow()
        link, twin = self._block.link, anew(self._block)
        grid = FRAMES, link.data_symbols, link.subcarriers
        of_blocks = FRAMES, link.data_symbols // link.coherence, link.subcarriers
        given = [
            Local.leading(entries[None, None, None], grid if name in ("y", "matched", "prior") else of_blocks)
            for name, entries in self._inputs.items()
        ]
        n0 = Local.leading(np.full((1, 1, 1), self.formula.leaf(Op.INPUT, "n0", 0)), (FRAMES, 1, 1))
        given += [n0, *self._parameters.values()]

        def definition(*tensors: Any) -> Any:
            *fields, prior, n0 = tensors[: len(self._inputs) + 1]
            params = dict(zip(self._shapes, tensors[len(self._inputs) + 1 :], strict=True))
            with as_in_measuring(twin, params) as actor, dispatch.results_passed_to(self._marked):
                return actor.detect(Observation(*fields)._replace(received=Grid(n0[:, 0, 0])), prior, params)

        specs = [tf.TensorSpec(each.shape, _dtype(each.entries)) for each in given]
        graph = tf.function(definition, autograph=False).get_concrete_function(*specs).graph
        llr, shape = graph.structured_outputs, (*grid, link.users, link.bits_per_symbol)
        if not tf.is_tensor(llr) or llr.shape != shape or llr.dtype != tf.float32:
            raise NotTraceableError("its LLRs are not float32 [frame, symbol, subcarrier, stream, bit]")
        known = {tensor.name: entries for tensor, entries in zip(graph.inputs, given, strict=False)}
        return graphs.evaluate(self.formula, self._block, graph, known, [llr], grid, self._operation)[0]

    def _marked(self, helper: Callable[..., Any], given: inspect.BoundArguments, result: Any) -> Any:
        """In the place of a helper with its own form, the graph gets one operation."""
        if (name := helper.__name__) not in _OWN_FORMS:
            return result
        count = len(_OWN_FORMS[name])
        blanks = [tf.zeros(each.shape, each.dtype) for each in tf.nest.flatten(result)]
        marked = tf.identity_n([*blanks, *map(tf.convert_to_tensor, given.args[:count])])
        self._called[marked[0].op] = name, given.args[count:]
        return tf.nest.pack_sequence_as(result, marked[: len(blanks)])

    def _operation(self, formula: Any, op: Any, inputs: list[Local], grid: tuple[int, ...]) -> list[Local]:
        formula.naming(op.type.lower().removesuffix("v2"))
        if op in self._called:
            return self._helper(op, inputs, *self._called[op])
        if op.type == "Sigmoid" and inputs[0].entries.dtype == object:  # its exponential would need many bits
            sigmoid = np.frompyfunc(lambda x: 0.5 + 0.5 * (0.5 * x).apply(Op.TANH), 1, 1)
            return [inputs[0]._replace(entries=np.asarray(sigmoid(inputs[0].entries), object))]
        if op.type in ("Mean", "Sum") and self._block.link.coherence > 1:
            inputs = [self._over_symbols(inputs[0], inputs[1], None if op.type == "Mean" else 1), inputs[1]]
        return operations.evaluate(formula, op, inputs, grid)

    def _over_symbols(self, tensor: Local, axes: Local, factor: float | None) -> Local:
        """Reduced along the symbols, if that is one of the `axes`."""
        spans = list(tensor.spans)
        for axis in np.ravel(axes.entries):
            if [each.name for each in spans[axis]] == ["symbol"]:
                spans[axis] = ()
                return Local(self._helpers.mean_over_symbols(tensor.entries, factor), tuple(spans))
        return tensor

    def _helper(self, op: Any, inputs: list[Local], name: str, settings: tuple[Any, ...]) -> list[Local]:
        tensors = inputs[-len(_OWN_FORMS[name]) :]
        labels = [
            [*range(own - len(tensor.spans), 0), *range(own)]
            for tensor, own in zip(tensors, _OWN_FORMS[name], strict=True)
        ]
        given, spans = locality.aligned(tensors, labels, along=range(2))
        results = getattr(self._helpers, name)(
            *(operations.entries(self.formula, each) for each in given), *settings
        )
        pairs = zip(results if isinstance(results, tuple) else [results], op.outputs, strict=False)
        return [*(locality.placed(entries, spans, output.shape) for entries, output in pairs), *tensors]


def _dtype(entries: np.ndarray) -> str:
    return "complex64" if entries.size and isinstance(entries.flat[0], Complex) else "float32"


def _require_traceable(block: Detector) -> None:
    if linear := block.link.transmitter.linear:
        raise NotTraceableError(f"the waveform '{linear[0].name}' combines different coherence blocks")
    if keeps_state(block):
        raise NotTraceableError("it keeps a state from one call to the next")
    if block.adapts_work:
        raise NotTraceableError("it sets `adapts_work = True`")
    require_plain_graph(block)


def netlist_of(
    block: Detector, words: DetectorWords, shapes: Shapes, shared: Shared, has_prior: bool
) -> Netlist:
    """A `NotTraceableError` says why it has none."""
    _require_traceable(block)
    try:
        if holds_variables(block):
            raise NotTraceableError("its PyTorch modules are not traced")
        results = (tracer := _Tracer(block, shapes, shared, has_prior)).by_calls()
    except NotTraceableError:
        if block.framework != "tensorflow":
            raise
        results = (tracer := _Tracer(block, shapes, shared, has_prior)).by_graph()

    bits, front = shared.netlist.bits, shared.netlist
    algebra, of_llrs = Algebra(bits, block.link.coherence), Format(bits, llr_fraction(bits), False)

    def stored(word: int) -> int:
        if word == ONE:
            return ONE
        own = Format(front.nodes[word].format.bits)
        return algebra.input(store_of(front.levels[word]), word, own, front.names[word])

    def source(kind: str, row: int) -> Value:
        if kind == "n0":
            raise NotTraceableError("it reads `observation.n0`, whose unit the gain control takes away")
        if kind == "prior":
            return of_word(algebra.input(Port.PRIOR, row, of_llrs))
        terms, power, divisor, _ = shared.values[row]
        return Value(
            tuple(Product(each.weight, stored(each.left)) for each in terms),
            power,
            divisor and stored(divisor),
        )

    algebra.noise = lambda power: stored(shared.noise[power])
    llrs = Lowering(tracer.formula, algebra, source).values(results)
    algebra.name = "llr"
    outputs = [algebra.word(each._replace(name="llr"), of_llrs) for each in llrs]
    if words.bits:
        in_steps = (algebra.multiply(of_word(each), algebra.constant(1 / words.step)) for each in outputs)
        outputs = [algebra.word(each, Format(words.bits, 0, False)) for each in in_steps]
    algebra.netlist.outputs = tuple(Output(word, Port.LLR, row) for row, word in enumerate(outputs))
    return algebra.netlist
