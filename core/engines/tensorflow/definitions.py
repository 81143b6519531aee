"""Calling a block's definition: shapes checked, compiled once per block and shape."""

import functools
import math
import threading
from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from duidd.core.engines.tensorflow.foreign import in_either_framework
from duidd.core.graph import integer_stages
from duidd.core.interfaces.block import Block, is_plugin
from duidd.core.interfaces.decoder import Decoded, Decoder, Effort, Goal, explaining_missing_graph
from duidd.core.interfaces.detector import Detector, detect_with_state
from duidd.core.interfaces.elements import elements_for, seen_as
from duidd.core.interfaces.exchange import Exchange
from duidd.core.interfaces.grid import Beliefs, ChannelEstimate, Distortion, Grid, Refinement
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.message_passing import MessagePassing, weight_table
from duidd.core.interfaces.observation import Observation
from duidd.core.interfaces.refiner import Refiner
from duidd.core.interfaces.reports import Shares, listening
from duidd.core.interfaces.scheduler import Scheduler
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params
from duidd.core.networks import held
from duidd.core.networks.held import acting
from duidd.core.support.errors import DuiddError, InputError
from duidd.core.support.frameworks import dtype_name, has_shape, ops
from duidd.core.support.lazy import Tensor, native_stderr_muted, tf
from duidd.core.support.nests import leaves
from duidd.core.support.progress import log
from duidd.core.support.provenance import files_digest

Made = TypeVar("Made")
DRAWS = "draws"  # a collection of a graph that draws random numbers
_TO_THE_END = Goal()
_KEPT = 24  # blocks whose traces outlive their receivers; a long search must not grow without bound
_lock = threading.RLock()


def _wrong(block: Block, found: Any, needed: str) -> DuiddError:
    described = (
        f"{dtype_name(found.dtype)} {tuple(found.shape)}" if ops.is_tensor(found) else type(found).__name__
    )
    return DuiddError(f"the {block.kind} '{block.name}' returned {described}; it must return {needed}")


def _require_shape(block: Block, found: Tensor, shape: Any, axes: str) -> Tensor:
    if not ops.is_tensor(found) or found.dtype != ops.float32 or not has_shape(found, shape):
        raise _wrong(block, found, f"float32 [{axes}] = {tuple(shape)}")
    return ops.ensure_shape(found, shape)


def _on_grid(llr: Tensor, link: LinkShape) -> Tensor:
    """[frame, user, n] → [frame, symbol, subcarrier, user, bit]."""
    grid = ops.reshape(
        llr, [llr.shape[0], link.users, link.data_symbols, link.subcarriers, link.bits_per_symbol]
    )
    return ops.transpose(grid, [0, 2, 3, 1, 4])


def _with_pilots(grid: Grid, link: LinkShape) -> Grid:
    return grid if grid.y_pilots is None else grid._replace(pilots=ops.constant(link.transmitter.pilots))


@in_either_framework
def detect(
    block: Detector, params: Params, observation: Observation, grid: Grid, prior: Tensor, state: Any
) -> tuple[Tensor, Any, Shares]:
    """The LLRs, which are [frame, user, n] as `prior` is; the new state; and any work that was reported."""
    told = _on_grid(prior, block.link)
    observation = observation._replace(received=_with_pilots(grid, block.link))
    with acting(block, params) as actor, listening(block, prior) as reported:
        llr, state = detect_with_state(actor, observation, told, params, state)
    llr = _require_shape(block, llr, told.shape, "frame, symbol, subcarrier, user, bit")
    for part in leaves(state):
        if not (ops.is_tensor(part) and part.shape[:1] == prior.shape[:1]):
            raise _wrong(block, part, "a state of tensors whose first axis is the frame")
    return ops.reshape(ops.transpose(llr, [0, 3, 1, 2, 4]), prior.shape), state, reported


@in_either_framework
def refine(
    block: Refiner,
    params: Params,
    grid: Grid,
    beliefs: Beliefs,
    prior: Tensor,
    offsets: Tensor | None = None,
) -> Refinement:
    """`beliefs` are the latest. The result has only the parts that this refiner gives."""
    link, frames = block.link, prior.shape[0]
    rotation = None if offsets is None else _rotation(offsets, link)
    grid = _with_pilots(grid, link)._replace(noise_covariance=beliefs.noise_covariance, rotation=rotation)
    if grid.first_y is None:  # no refiner has changed the samples
        grid = grid._replace(first_y=grid.y)
    with acting(block, params) as actor, seen_as(elements_for(block)):
        result = actor.refine(grid, beliefs.estimate, _on_grid(prior, link), params)
    estimate, covariance, y, distortion = result if isinstance(result, Refinement) else Refinement(result)
    _require_samples(block, y, distortion, tuple(grid.y.shape))
    estimate = _checked_estimate(block, estimate, frames)
    if covariance is not None:
        _require_covariance(block, covariance, frames)
    symbols = max(estimate.h.shape[1], 1 if covariance is None else covariance.shape[1])
    if symbols > beliefs.estimate.h.shape[1] and not (block.time_varying or link.time_varying):
        raise DuiddError(
            f"the refiner '{block.name}' gives an estimate for each symbol, which later detectors must be "
            "charged for; set `time_varying = True` on it"
        )
    return Refinement(estimate, covariance, y, distortion)


def _require_samples(block: Refiner, y: Any, distortion: Any, shape: tuple[int, ...]) -> None:
    if not isinstance(distortion, Distortion | None):
        raise _wrong(block, distortion, "a Distortion(variance, mean)")
    if distortion:
        _require_shape(block, distortion.variance, (shape[0], block.link.users), "frame, stream")
    mean = distortion and distortion.mean
    for part, axis, size in ((y, "antenna", shape[3]), (mean, "stream", block.link.users)):
        needed = *shape[:3], size
        if part is not None and not (
            ops.is_tensor(part) and part.dtype == ops.complex64 and has_shape(part, needed)
        ):
            raise _wrong(block, part, f"complex64 [frame, data symbol, subcarrier, {axis}] = {needed}")


def _rotation(offsets: Tensor, link: LinkShape) -> Tensor:
    """As `link.offsets.rotation`, with the axes of `Grid.rotation`."""
    a_symbol, a_subcarrier = ops.unstack(offsets[:, None, None], axis=-1)
    symbols, subcarriers = (ops.range(count, dtype=ops.float32) for count in (link.symbols, link.subcarriers))
    phase = 2 * math.pi * (a_symbol * symbols[:, None, None] - a_subcarrier * subcarriers[:, None])
    return ops.complex(ops.cos(phase), ops.sin(phase))


def _checked_estimate(block: Refiner, estimate: Any, frames: int) -> ChannelEstimate:
    """Both parts of the result have the same symbols and subcarriers."""
    link = block.link
    if not (isinstance(estimate, tuple | list) and len(estimate) == 2):
        raise _wrong(block, estimate, "ChannelEstimate(h, err_var), or a Refinement")
    h, err_var = estimate
    places = [(frames, t, s) for t in (1, link.data_symbols) for s in (1, link.subcarriers)]
    expected = (h, ops.complex64, (link.antennas, link.users)), (err_var, ops.float32, (link.users,))
    for part, dtype, last_axes in expected:
        shapes = [place + last_axes for place in places]
        if not (ops.is_tensor(part) and part.dtype == dtype and tuple(part.shape) in shapes):
            raise _wrong(
                block, part, f"{dtype_name(dtype)} [frame, symbol or 1, subcarrier or 1, …] = {shapes[-1]}"
            )
    symbols = max(h.shape[1], err_var.shape[1])
    subcarriers = link.subcarriers if symbols > 1 else max(h.shape[2], err_var.shape[2])
    place = frames, symbols, subcarriers
    return ChannelEstimate(*(ops.broadcast_to(part, [*place, *part.shape[3:]]) for part in estimate))


def _require_covariance(block: Refiner, covariance: Any, frames: int) -> None:
    link = block.link
    if ops.is_tensor(covariance) and covariance.dtype == ops.complex64 and len(covariance.shape) == 5:
        found_frames, symbols, bands, *sides = covariance.shape
        on_the_grid = symbols in (1, link.data_symbols) and 1 <= bands <= link.subcarriers
        if on_the_grid and (found_frames, *sides) == (frames, link.antennas, link.antennas):
            return
    raise _wrong(
        block, covariance, "a noise covariance of complex64 [frame, symbol or 1, band, antenna, antenna]"
    )


def priority(block: Scheduler, params: Params, observation: Observation, grid: Grid, prior: Tensor) -> Tensor:
    with acting(block, params) as actor:
        found = actor.priority(observation._replace(received=grid), _on_grid(prior, block.link))
    return _require_shape(block, found, prior.shape[:2], "frame, user")


def exchange(block: Exchange, params: Params, history: Any, *llrs: Tensor) -> Tensor:
    """The prior or, given the prior and the extrinsic LLRs, the decoder's input."""
    shape = history[0].posterior.shape
    with acting(block, params, shape[1]) as actor:
        llr = actor.decoder_input(history, llrs[0], llrs[1], params) if llrs else actor.prior(history, params)
    return _require_shape(block, llr, shape, "frame, user, n")


def decode(
    block: Decoder, params: Params, llr: Tensor, state: Any, goal: Goal = _TO_THE_END, apart: bool = False
) -> tuple[Decoded, Effort]:
    """With `apart`, each code block is a row of its own; see `Goal`."""
    with (
        acting(block, params, llr.shape[1]) as actor,
        explaining_missing_graph(type(block), block.place.code),
        listening(block, llr) as reported,
    ):
        (posterior, info, state), effort = actor._decode_for(goal, apart, llr, state, params)
        posterior = _require_shape(block, posterior, llr.shape, "frame, user, n")
        info = _require_shape(block, info, (*llr.shape[:2], block.place.code.k), "frame, user, k")
        decoded = Decoded(posterior, info, state)
        if goal.early_exit and effort.succeeded is None:
            effort = effort._replace(succeeded=_succeeded(actor, decoded, apart or goal.each_settles))
    if block.place.turns > 1 and any(part.shape[:2] != llr.shape[:2] for part in leaves(state)):
        raise InputError(f"to decode users in turn, '{block.name}' must keep its state as [frame, user, …]")
    return decoded, effort._replace(reported=reported or None)


def _succeeded(block: Decoder, decoded: Decoded, each_alone: bool) -> Tensor | None:
    if (holds := block.succeeded(decoded)) is None:
        return None
    if (dtype_name(holds.dtype), holds.shape) != ("bool", decoded.info.shape[:2]):
        raise _wrong(block, holds, "bool [frame, user] from `succeeded`")
    return holds if each_alone else holds & ops.reduce_all(holds, 1, keepdims=True)


def decoding(goal: Goal, apart: bool) -> Callable[..., Any]:
    """`decode` for this goal. Goals that come to the same give the same function, which is traced once."""
    if not goal.early_exit:
        return decode
    return _decoding(Goal(True, goal.last, goal.each_settles), apart)


@functools.cache
def _decoding(goal: Goal, apart: bool) -> Callable[..., Any]:
    return functools.partial(decode, goal=goal, apart=apart)


def message_weights(block: MessagePassing, params: Params) -> tuple[Tensor, Tensor]:
    """The table, and γ."""
    with acting(block, params) as actor:
        weights = actor.message_weights(params)
    return weight_table(block, weights), tf.reshape(tf.cast(weights.gamma, tf.float32), [])


def loss(block: Loss, params: Params, info_llr: Tensor, bits: Tensor) -> Tensor:
    return _require_shape(block, block.loss(info_llr, bits), info_llr.shape[:2], "frame, user")


class _Compiled:
    """A traced function. XLA is tried first; a definition that it cannot compile runs as a plain graph."""

    def __init__(self, block: Block, function: Callable[..., Any], jit: bool) -> None:
        self._block, self._proven = block, False
        self._trace = functools.partial(
            tf.function, lambda *inputs: function(block, *inputs), autograph=False
        )
        self._function = self._trace(jit_compile=jit)

    def __call__(self, *inputs: Any) -> Any:
        if self._proven:
            return self._function(*inputs)
        with _lock:
            graph = self._function.get_concrete_function(*inputs).graph
            if graph.get_collection(DRAWS):  # XLA draws other numbers from the same seed
                self._function = self._trace()
            try:
                with native_stderr_muted():  # XLA announces its first compilation
                    result = self._function(*inputs)
            except (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError):
                log.warning("XLA cannot compile '%s', so it runs as a plain graph", self._block.name)
                self._function = self._trace()
                result = self._function(*inputs)
            self._proven = True
            if graph.trainable_variables:
                log.warning(
                    "'%s' uses variables that are not its attributes, so they are neither trained nor saved",
                    self._block.name,
                )
            return result


def _identity(block: Block) -> Hashable:
    """Equal for blocks that compute the same, even on links that were built apart."""
    link, place = replace(block.link, cache_dir=Path()), getattr(block, "place", None)
    on_air = *block.link.waveforms, *block.link.impairments
    files = files_digest([path for each in (block, *on_air) for path in each.input_files()])
    if place and not is_plugin(place.code):  # another code's graph need not follow from its options
        place = replace(place, code=_identity(place.code))
    return type(block), block.options.model_dump_json(), files, link, place, getattr(block, "streams", None)


@functools.lru_cache(maxsize=_KEPT)
def _derived_from(identity: Hashable) -> dict[Hashable, Any]:
    return {}


def forget() -> None:
    """Drop what was traced, as when a class has changed."""
    held.forget()
    integer_stages.forget()
    _derived_from.cache_clear()


def kept(block: Block, purpose: Hashable, make: Callable[[], Made]) -> Made:
    """What `make` derives from a block's definition. It is made once for equal blocks of all receivers."""
    with _lock:
        if "_derived" not in vars(block):
            vars(block)["_derived"] = _derived_from(_identity(block))
        derived: dict[Hashable, Made] = vars(block)["_derived"]
        if purpose not in derived:
            derived[purpose] = make()
        return derived[purpose]


def compiled(block: Block, function: Callable[..., Any], jit: bool = True) -> Callable[..., Any]:
    """`function(block, …)`."""
    return kept(block, (function, jit), lambda: _Compiled(block, function, jit and block.jit))
