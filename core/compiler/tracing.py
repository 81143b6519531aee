"""Tracing a detector for one shape of its inputs, and holding the result to its definition."""

import contextlib
import math
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from duidd.core.compiler import adjoint, calls, graphs
from duidd.core.compiler.chain import Chain, recognise
from duidd.core.compiler.elementwise import OnElements
from duidd.core.compiler.formula import Formula, NotTraceableError, Op
from duidd.core.compiler.machine import Machine
from duidd.core.compiler.ports import Part, Planes, Port, to_planes
from duidd.core.compiler.program import assemble
from duidd.core.interfaces.detector import Detector, detect_with_state, keeps_state
from duidd.core.interfaces.grid import Grid
from duidd.core.interfaces.observation import Observation
from duidd.core.interfaces.step import Params
from duidd.core.maths.filters import mmse_filter
from duidd.core.maths.linalg import scale
from duidd.core.networks.held import acting, holds_variables
from duidd.core.support.lazy import Tensor, require_usable_tensorflow, tf
from duidd.core.support.nests import leaves, map_present, refilled
from duidd.core.support.seeding import generator_states, seeded
from duidd.core.vectors import arrays

# Frames of the traced graph, and of the trial. They differ, so that a result that follows their number shows.
FRAMES, _TRIAL_FRAMES = 13, 2
_TRIAL_TOLERANCE = 1e-3  # of an entry's size plus that of its row's typical one
_TRIAL_OUTLIERS = 0.01  # the share of the entries that rounding may put on the other side of a threshold


class Inputs(NamedTuple):
    """What a trace depends on, apart from the detector."""

    channel: tuple[int, int]  # the symbols and subcarriers on which it differs
    state: Any  # None, or the nest of the given state with a `Part` for each tensor


class Traced:
    """A detector's formula, its program and those of its gradients. Threads may share it.

    Attributes:
        results: The nodes of the LLRs and of the new state, in the order of their rows.
        state: The new state, as in `Inputs`.
    """

    def __init__(self, formula: Formula, results: dict[Port, list[int]], state: Any, parameters: int) -> None:
        self.formula, self.results, self.state, self._parameters = formula, results, state, parameters
        outputs = [(node, port, row) for port, nodes in results.items() for row, node in enumerate(nodes)]
        self.machine = Machine(assemble(formula, outputs, parameters), parameters)
        self._backward: dict[Any, Machine] = {}
        self._lock = threading.Lock()

    def forward(self, values: np.ndarray, sources: dict[Port, Planes]) -> list[np.ndarray]:
        """The planes [frame, row, element] of the LLRs and the new state. `values` are all parameters'."""
        prior, elements = sources[Port.PRIOR]
        sinks = {
            port: Planes(arrays.zeros(len(prior), len(nodes) or 1, prior.shape[-1]), elements)
            for port, nodes in self.results.items()
        }
        self.machine.run(values, sources, sinks, len(prior), elements)
        return [each.values for each in sinks.values()]

    def backward(self, seeded: frozenset[Port], wanted: frozenset[Port]) -> Machine:
        """It reads gradients from the results' ports `seeded`, and adds to the inputs' ports `wanted`."""
        with self._lock:
            if (seeded, wanted) not in self._backward:
                self._backward[seeded, wanted] = self._differentiated(seeded, wanted)
            return self._backward[seeded, wanted]

    def _differentiated(self, seeded: frozenset[Port], wanted: frozenset[Port]) -> Machine:
        formula = self.formula.copy()  # so that the order of its sums never depends on earlier calls
        seeds = [
            (node, formula.leaf(Op.INPUT, port, row))
            for port in sorted(seeded)
            for row, node in enumerate(self.results[port])
        ]
        outputs = []
        for leaf, gradient in adjoint.gradients(formula, seeds).items():
            op, arguments = formula.nodes[leaf]
            port, row = arguments if op is Op.INPUT else (Port.PARAMETERS, arguments[0])
            if op is not Op.CONSTANT and port in wanted:
                outputs.append((gradient.node, port, row))
        return Machine(assemble(formula, outputs, self._parameters), self._parameters)


def joined(params: Params) -> np.ndarray:
    """All parameters' entries, as a program numbers them."""
    return np.concatenate([np.empty(0), *map(np.ravel, params.values())], dtype=np.float32)


def anew(block: Detector) -> Detector:
    """What a definition keeps from a call, such as an array of the first input's size, stays in this twin.

    It must be made outside any graph, since a constructor may make variables, as `Dropout` does.
    """
    with seeded(0):
        return type(block)(block.options, block.link, block.place)


@contextlib.contextmanager
def as_in_measuring(block: Detector, params: Params) -> Iterator[Any]:
    """The detector as its definition runs. Keras's seeds are drawn, so a layer with one has no program."""
    from duidd.core.support.keras_mode import keras_mode

    mode = keras_mode(False, lambda: tf.random.uniform([2], maxval=2**30, dtype=tf.int32))
    with seeded(0), mode, acting(block, params) as actor:
        yield actor


def _definition(block: Detector, inputs: Inputs, sources: dict[Port, list[Tensor]], params: Params) -> Any:
    """The LLRs and the new state. The sources are not whitened, so that is the first step."""
    (y,), (h,), (gram,), (matched,), (noise,), (n0,), (prior,), state = (
        sources[port] for port in sorted(sources)
    )
    precision = 1 / noise[..., None]
    whitening, gram = tf.sqrt(precision), scale(gram, precision[..., None])
    h = scale(tf.linalg.matrix_transpose(h), whitening[..., None])
    white = scale(y, whitening), h, gram, scale(matched, precision)
    seen = Observation(*white, *mmse_filter(gram, tf.ones(block.link.users)), received=Grid(n0[:, 0, 0]))
    with as_in_measuring(block, params) as actor:
        state = refilled(inputs.state, state)
        if not block.link.transmitter.linear:
            return detect_with_state(actor, seen, prior, params, state)
        cut = OnElements(block, prior)
        llr, state = detect_with_state(actor, seen, cut.prior, params, state, cut)
        return cut.estimates(llr), state


def _examples(block: Detector, inputs: Inputs) -> dict[Port, list[np.ndarray]]:
    """Random tensors for each source, [frame, symbol*, subcarrier*, …]."""
    link, random = block.link, np.random.default_rng(0)
    grid = link.data_symbols, link.subcarriers

    def normal(*shape: int, dtype: str = "complex64") -> np.ndarray:
        pairs = random.standard_normal((_TRIAL_FRAMES, *shape, 2), np.float32)
        return pairs.view(dtype)[..., 0].copy()

    y, h = normal(*grid, link.antennas), normal(*inputs.channel, link.users, link.antennas)
    n0 = 1 + normal(1, 1, dtype="float32") ** 2
    prior = 2 * normal(*grid, link.users, link.bits_per_symbol, dtype="float32")
    if link.transmitter.linear:  # the moments that `OnElements` takes
        prior = np.tanh(normal(*grid, link.users, 3, dtype="float32")) ** np.array([1, 1, 2], np.float32)
    return {
        Port.Y: [y],
        Port.H: [h],
        Port.GRAM: [h.conj() @ h.swapaxes(3, 4)],
        Port.MATCHED: [(h.conj() @ y[..., None])[..., 0]],
        Port.NOISE: [n0 + normal(*inputs.channel, dtype="float32") ** 2],
        Port.N0: [n0],
        Port.PRIOR: [prior],
        Port.STATE: [abs(normal(*part.shape)).astype(part.dtype) for part in leaves(inputs.state)],
    }


def _require_on_grid(block: Detector, state: Any) -> None:
    grid = block.link.data_symbols, block.link.subcarriers
    if any(part.shape[:2] != grid or part.dtype not in ("float32", "complex64") for part in leaves(state)):
        raise NotTraceableError("its state is not float32 or complex64 [frame, symbol, subcarrier, …]")


def _program(
    block: Detector, inputs: Inputs, sources: dict[Port, list[np.ndarray]], params: Params
) -> Traced:
    """From the definition's graph on the real grid. Of `sources` and `params` only the shapes count."""
    specs = (
        tf.nest.map_structure(lambda each: tf.TensorSpec((FRAMES, *each.shape[1:]), each.dtype), sources),
        [tf.TensorSpec(np.shape(each)) for each in params.values()],
    )
    function = tf.function(
        lambda tensors, values: _definition(block, inputs, tensors, dict(zip(params, values, strict=True))),
        autograph=False,
    )
    graph = function.get_concrete_function(*specs).graph
    (llr, state), (prior,) = graph.structured_outputs, specs[0][Port.PRIOR]
    if not all(map(tf.is_tensor, [llr, *leaves(state)])) or llr.shape != prior.shape:
        raise NotTraceableError("its results are not tensors of known shapes")
    if llr.dtype != tf.float32 or any(each.shape[:1] != [FRAMES] for each in leaves(state)):
        raise NotTraceableError("its results are not float32 LLRs and a state with the frame first")
    outputs, state = [llr, *leaves(state)], map_present(Part.of, state)
    _require_on_grid(block, state)

    formula, shapes = Formula(), {name: np.shape(each) for name, each in params.items()}
    entries = [
        *(
            tensor
            for port in sorted(sources)
            for tensor in graphs.source_entries(formula, port, list(map(Part.of, sources[port])), FRAMES)
        ),
        *graphs.parameter_entries(formula, shapes).values(),
    ]
    known = {tensor.name: leaf for tensor, leaf in zip(graph.inputs, entries, strict=False)}
    llrs, *states = graphs.evaluate(formula, block, graph, known, outputs, tuple(prior.shape[:3]))
    results = {Port.LLR: llrs, Port.NEW_STATE: [node for nodes in states for node in nodes]}
    return Traced(formula, results, state, sum(map(math.prod, shapes.values())))


def _require_agreement(
    traced: Traced, block: Detector, inputs: Inputs, sources: dict[Port, list[np.ndarray]], params: Params
) -> None:
    """Run both on the real grid. The parameters are moved, since one that is zero would hide its term."""
    random, grid = np.random.default_rng(0), (block.link.data_symbols, block.link.subcarriers)
    params = {
        name: np.float32(each + random.uniform(0.01, 0.05, np.shape(each))) for name, each in params.items()
    }
    meant = leaves(_definition(block, inputs, *tf.nest.map_structure(tf.constant, (sources, params))))
    planes = {port: Planes(to_planes(each, grid), math.prod(grid)) for port, each in sources.items() if each}
    expected = to_planes(list(map(np.asarray, meant)), grid)[..., : math.prod(grid)]
    found = np.concatenate(traced.forward(joined(params), planes), axis=1)
    typical = np.median(np.nan_to_num(abs(expected), posinf=0), axis=(0, 2), keepdims=True)
    floor = _TRIAL_TOLERANCE * (typical + _TRIAL_TOLERANCE * typical.max())
    close = np.isclose(
        found[:, : expected.shape[1], : math.prod(grid)], expected, _TRIAL_TOLERANCE, floor, True
    )
    if 1 - close.mean() > _TRIAL_OUTLIERS:
        raise NotTraceableError("its traced program does not give what its definition gives")


def require_plain_graph(block: Detector) -> None:
    if block.uses_pilots or not block.jit:
        raise NotTraceableError(f"it sets `{'uses_pilots = True' if block.jit else 'jit = False'}`")


def chain_of(block: Detector) -> Chain:
    """It holds for all inputs. A `NotTraceableError` says where the helpers fall short."""
    if keeps_state(block):
        raise NotTraceableError("it keeps a state")
    twin = anew(block)
    if holds_variables(twin):
        raise NotTraceableError("it holds layers or variables")
    shapes = {name: np.shape(each._example()) for name, each in twin.parameters().items()}
    chains = []
    for _ in range(2):
        with seeded(0):  # in a graph, what Python draws is a constant; in PyTorch it is drawn for each frame
            before = block.framework == "torch" and generator_states()
            llr, helpers = calls.record(twin, shapes)
            chains.append(recognise(twin, llr, shapes))
            if before and generator_states() != before:
                raise NotTraceableError("it draws random numbers")
    if chains[0] != chains[1]:
        raise NotTraceableError("it changes from call to call")
    if block.link.transmitter.linear:  # `demap` then depends on `moments`, which no operand shows
        steps = [step.name for step in chains[0].steps]
        called, kept = ([name for name in each if name in ("moments", "demap")] for each in (helpers, steps))
        if called != kept or called not in (["demap"], ["moments", "demap"]):
            raise NotTraceableError("behind a waveform, it must call `moments` and then `demap`, each once")
    return chains[0]


def trace(block: Detector, inputs: Inputs, params: Params) -> Chain | Traced:
    """The detector's chain of helpers, or else its program. A `NotTraceableError` says why it has neither."""
    try:
        return chain_of(block)
    except NotTraceableError:
        if block.framework != "tensorflow":
            raise
    require_plain_graph(block)
    require_usable_tensorflow()
    _require_on_grid(block, inputs.state)
    sources = _examples(block, inputs)
    traced = _program(anew(block), inputs, sources, params)
    _require_agreement(traced, anew(block), inputs, sources, params)
    return traced
