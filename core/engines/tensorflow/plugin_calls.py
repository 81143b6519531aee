"""A plugin's definition as a function of its inputs alone: its mode is fixed, and each frame brings a seed.

So a backward pass, which runs it again, sees the same random numbers. One that draws any runs a frame at a
time, whatever it does with its axes. But a network with buffers is trained on all frames at once, since batch
normalisation is defined on the batch.
"""

import functools
from collections.abc import Callable
from typing import Any

from duidd.core.engines.pytorch.calls import Definition
from duidd.core.engines.tensorflow.definitions import DRAWS
from duidd.core.engines.tensorflow.foreign import in_either_framework
from duidd.core.graph.mode import PluginParams
from duidd.core.interfaces.step import Params, Step
from duidd.core.networks.held import Call, current_call, held_by
from duidd.core.support.errors import DuiddError
from duidd.core.support.frameworks import import_torch
from duidd.core.support.lazy import Tensor, tf
from duidd.core.support.nests import leaves, map_present, refilled
from duidd.core.support.seeding import generator_states, seeded

Once = Callable[[Any], tuple[Any, Params]]  # from the frames' inputs to their result and the buffers


def call_definition(run: Callable[..., Any], definition: Definition, params: Params, *batched: Any) -> Any:
    """`run(definition, params, *batched)`, and for a plugin in the mode that its `params` bring."""
    if not isinstance(params, PluginParams):
        return run(definition, dict(params), *batched)
    return params.call(functools.partial(run, in_mode(definition, params.training), dict(params)), *batched)


@functools.cache
def in_mode(definition: Definition, training: bool) -> Definition:
    """It takes int64 seeds [frame] before the other inputs, and gives the buffers after the result."""

    @in_either_framework
    def call(block: Step, params: Params, seeds: Tensor, *batched: Any) -> tuple[Any, Params]:
        def once(inputs: Any) -> tuple[Any, Params]:
            token = current_call.set(own := Call(training))
            try:
                return definition(block, params, *inputs), own.buffers
            finally:
                current_call.reset(token)

        if block.framework == "torch":
            return _in_torch(block, once, training, seeds, batched)
        return _in_tensorflow(block, once, training, seeds, batched)

    return call


def _in_torch(block: Step, once: Once, training: bool, seeds: Tensor, batched: Any) -> tuple[Any, Params]:
    """The global generators are seeded. Threads then take turns, so a first call finds out if they must."""
    torch, held = import_torch(), held_by(block)
    draws, kind_of_call = vars(block).setdefault("_draws", {}), (training, len(leaves(batched)))
    if (known := draws.get(kind_of_call)) is False:
        return once(batched)

    def attempt(rows: slice) -> tuple[Any, Params]:
        with seeded(int(seeds[rows].sum())):
            before = generator_states()
            found = once(map_present(lambda each: each[rows].clone(), batched))  # it may change them in place
            draws[kind_of_call] = draws.get(kind_of_call) or generator_states() != before
            return found

    if known is None or (training and held and held.buffers):
        result, buffers = attempt(slice(None))
        if buffers or not draws[kind_of_call]:
            return result, buffers
    results = [attempt(slice(frame, frame + 1))[0] for frame in range(len(seeds))]
    return map_present(lambda *parts: torch.cat(parts), *results), {}


def _in_tensorflow(
    block: Step, once: Once, training: bool, seeds: Tensor, batched: Any
) -> tuple[Any, Params]:
    from duidd.core.engines.tensorflow.draws import Draws

    def attempt(draws: Draws, inputs: Any) -> tuple[Any, Params]:
        with seeded(0), draws.seeded(training):  # what NumPy draws is a constant, the same in every graph
            return once(inputs)

    held_by(block)  # so that the drawing of its starting weights is not counted
    result, buffers = attempt(draws := Draws(tf.reduce_sum(seeds)), batched)
    if draws.any_out_of_reach():
        raise DuiddError(
            f"the {block.kind} '{block.name}' draws random numbers inside a tf.function of its own, where "
            "they cannot follow the seed; remove it, since the whole definition is compiled anyway"
        )
    if draws.count and not tf.executing_eagerly():
        tf.compat.v1.add_to_collection(DRAWS, True)
    if buffers or not (draws.count and batched):
        return result, buffers

    def of_frame(given: tuple[Tensor, list[Tensor]]) -> list[Tensor]:
        inputs = refilled(batched, [each[None] for each in given[1]])
        return [each[0] for each in leaves(attempt(Draws(given[0]), inputs)[0])]

    def by_frame() -> list[Tensor]:
        specs = [tf.TensorSpec(each.shape[1:], each.dtype) for each in leaves(result)]
        return list(tf.map_fn(of_frame, (seeds, leaves(batched)), fn_output_signature=specs))

    traced = tf.function(by_frame, autograph=False) if tf.executing_eagerly() else by_frame
    return refilled(result, traced()), {}
