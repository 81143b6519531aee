"""Calling a block's TensorFlow definition: shapes checked, compiled once per block and shape."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from duidd.core.interfaces.block import Block
from duidd.core.interfaces.decoder import Decoded, Decoder
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.exchange import Exchange
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.observation import Observation
from duidd.core.interfaces.step import Params
from duidd.core.support.errors import DuiddError
from duidd.core.support.lazy import Tensor, native_stderr_muted, tf
from duidd.core.support.progress import log

_KEPT = 128  # compiled functions; a long search must not grow without bound
_compiled: OrderedDict[Any, "_Compiled"] = OrderedDict()
_lock = threading.RLock()


def _require_shape(block: Block, found: Tensor, shape: Any, axes: str) -> Tensor:
    if not tf.is_tensor(found) or found.dtype != tf.float32 or not found.shape.is_compatible_with(shape):
        described = (
            f"{found.dtype.name} {tuple(found.shape)}" if tf.is_tensor(found) else type(found).__name__
        )
        raise DuiddError(
            f"the {block.kind} '{block.name}' returned {described}; "
            f"it must return float32 [{axes}] = {tuple(shape)}"
        )
    return tf.ensure_shape(found, shape)


def detect(block: Detector, params: Params, observation: Observation, prior: Tensor) -> Tensor:
    """`prior` and the result are [frame, user, n]."""
    link, frames = block.link, prior.shape[0]
    grid = tf.reshape(prior, [frames, link.users, link.data_symbols, link.subcarriers, link.bits_per_symbol])
    grid = tf.transpose(grid, [0, 2, 3, 1, 4])
    llr = block.detect(observation, grid, params)
    llr = _require_shape(block, llr, grid.shape, "frame, symbol, subcarrier, user, bit")
    return tf.reshape(tf.transpose(llr, [0, 3, 1, 2, 4]), prior.shape)


def exchange(block: Exchange, params: Params, history: Any, *llrs: Tensor) -> Tensor:
    """The prior or, given the prior and the extrinsic LLRs, the decoder's input."""
    llr = block.decoder_input(history, llrs[0], llrs[1], params) if llrs else block.prior(history, params)
    return _require_shape(block, llr, history[0].posterior.shape, "frame, user, n")


def decode(block: Decoder, params: Params, llr: Tensor, state: Tensor | None) -> Decoded:
    posterior, info, state = block.decode(llr, state, params)
    return Decoded(
        _require_shape(block, posterior, llr.shape, "frame, user, n"),
        _require_shape(block, info, (*llr.shape[:2], block.place.code.k), "frame, user, k"),
        state,
    )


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
            try:
                with native_stderr_muted():  # XLA announces its first compilation
                    result = self._function(*inputs)
            except (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError):
                log.warning("XLA cannot compile '%s', so it runs as a plain graph", self._block.name)
                self._function = self._trace()
                result = self._function(*inputs)
            self._proven = True
            return result


def forget(block: type[Block]) -> None:
    """Drop what was traced from a class that has since changed."""
    with _lock:
        for key in [key for key in _compiled if key[0] is block]:
            del _compiled[key]


def compiled(block: Block, function: Callable[..., Any], jit: bool = True) -> Callable[..., Any]:
    """`function(block, …)`, shared by equal blocks of all patterns."""
    key = (
        type(block),
        block.options.model_dump_json(),
        block.link,
        getattr(block, "place", None),
        function,
        jit,
    )
    with _lock:
        found = _compiled.pop(key, None) or _Compiled(block, function, jit and block.jit)
        _compiled[key] = found
        if len(_compiled) > _KEPT:
            _compiled.popitem(last=False)
        return found
