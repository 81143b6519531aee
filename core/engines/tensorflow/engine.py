"""Every block by its TensorFlow definition, on whichever device TensorFlow picks."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from duidd.core.air import layout
from duidd.core.air.block_map import BlockMap, filled_up
from duidd.core.air.samples import Samples
from duidd.core.air.transmit import received
from duidd.core.compiler.integer.inputs import Heard
from duidd.core.compiler.integer.mixing import Source
from duidd.core.engines.tensorflow import definitions
from duidd.core.engines.tensorflow.code_blocks import code_blocks_of
from duidd.core.engines.tensorflow.plugin_calls import call_definition
from duidd.core.engines.tensorflow.selection import Selection, as_known
from duidd.core.graph.engine import Batching, DecoderCall, Decodings, Engine, History, Plan, not_finite
from duidd.core.graph.integers import Choice, IntegerStage
from duidd.core.graph.parameters import Bound, Values
from duidd.core.graph.turns import Mask, Turn
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.decoder import Decoder, Goal
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.exchange import Exchange
from duidd.core.interfaces.grid import Beliefs, ChannelEstimate, Grid
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.observation import (
    NOISE_FLOOR,
    Observation,
    observe,
    whitened,
    with_distortion_whitened,
)
from duidd.core.interfaces.refiner import Refiner
from duidd.core.interfaces.reports import Shares
from duidd.core.interfaces.scheduler import Scheduler
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params, Step
from duidd.core.maths.filters import TINY
from duidd.core.maths.fixed_point import converted, in_steps, through
from duidd.core.maths.linalg import abs2, matvec
from duidd.core.support.lazy import Tensor, require_usable_tensorflow, tf
from duidd.core.support.nests import leaves, map_present, refilled


def observation_of(
    grid: Grid, estimate: ChannelEstimate, eta: Tensor | None = None, covariance: Tensor | None = None
) -> Observation:
    """Whitened by the noise, or its `covariance`, plus η times the estimate's error and any distortion."""
    y, h = grid.y, estimate.h
    error = tf.reduce_sum(estimate.err_var, -1) * (1.0 if eta is None else eta)
    if covariance is None:
        noise = grid.n0[:, None, None] + error
    else:
        y, h, mean_precision = whitened(y, h, covariance)
        noise = 1 + error * mean_precision
    noise = tf.maximum(noise, NOISE_FLOOR * tf.reduce_sum(abs2(h), [-2, -1]) + TINY)
    return observe(
        *with_distortion_whitened(y, h, noise, grid.distortion and grid.distortion.variance), noise
    )


def grid_of(samples: Samples) -> Grid:
    """Without the pilots."""
    grid = Grid(samples.n0, received(samples), samples.estimate, distortion=samples.distortion)
    grid = grid._replace(first_noise_covariance=samples.noise_covariance, bussgang=samples.bussgang)
    return map_present(tf.convert_to_tensor, grid)


def _in_numpy(
    function: Callable[..., Any], stage: IntegerStage, values: Params, given: Any, dtypes: Any
) -> Any:
    """`function(values, *given)` on arrays, also while a pass is traced. Its results have no gradient."""
    inputs = {name: values[name] for name in stage.names if name in values}, *given
    if tf.executing_eagerly():
        return function(*map_present(np.asarray, inputs))
    tensors = list(map(tf.stop_gradient, leaves(inputs)))
    return tf.numpy_function(
        lambda *arrays: function(*refilled(inputs, arrays)), tensors, dtypes, stateful=False
    )


class TensorFlowEngine(Engine[Tensor]):
    """LLRs are [frame, stream, n]. Every frame goes through every step, so that a pass can be traced.

    What a step gives for a user who is not chosen is thrown away.
    """

    batching = Batching(threads=False, one_shape=True, most_frames=40, keeps_all=True)

    def __init__(self, link: LinkShape, jit: bool = True) -> None:
        require_usable_tensorflow()
        super().__init__(link)
        self.jit = jit  # off for training: XLA compiles a gradient for longer than a short training runs

    def _call(self, block: Block, params: Params, function: Callable[..., Any], *inputs: Any) -> Any:
        def run(definition: Callable[..., Any], *given: Any) -> Any:
            return definitions.compiled(block, definition, self.jit)(
                *map_present(tf.convert_to_tensor, given)
            )

        result = call_definition(run, function, params, *inputs)
        parts = tf.nest.flatten(result)[: None if block.kind == "refiner" else 2]
        for output in parts if tf.executing_eagerly() else ():
            if output is not None and not np.isfinite(output).all():
                raise not_finite(block)
        return result

    def begin(self, plan: Plan, samples: Samples, eta: Tensor | None) -> None:
        self._samples, self._owners, self._eta, self._grid = samples, plan.owners, eta, grid_of(samples)
        self._offsets = map_present(tf.convert_to_tensor, samples.offsets)
        self._beliefs = Beliefs(self._grid.first_estimate, self._grid.first_noise_covariance)
        self._first_y = self._y = self._grid.y  # the second is a refiner's, with the distortion's mean
        self._observations: dict[int | None, Observation] = {}  # by the converter's bits
        self.focus(Turn(np.ones((samples.frames, plan.users), bool)))

    def focus(self, turn: Turn) -> None:
        self._selection = Selection(turn, self._owners)

    def drop_frames(self, kept: Mask) -> None:
        """Tensors keep their shapes."""

    def _observation(self, input_bits: int | None = None) -> Observation:
        if input_bits not in self._observations:
            grid, (estimate, covariance) = self._grid, self._beliefs
            if input_bits:
                grid = grid._replace(y=converted(grid.y, input_bits))
                estimate = estimate._replace(h=converted(estimate.h, input_bits))
            self._observations[input_bits] = observation_of(grid, estimate, self._eta, covariance)
        return self._observations[input_bits]

    def _grid_for(self, block: Step) -> Grid:
        """As much as `block` may read."""
        pilots = map_present(tf.convert_to_tensor, self._samples.pilots_for(block))
        if block.kind == "refiner":
            return self._grid._replace(y_pilots=pilots)
        return Grid(self._grid.n0) if pilots is None else Grid(*self._grid[:3], pilots)

    # LLRs

    def zeros(self) -> Tensor:
        return tf.zeros([self._samples.frames, self.link.users, self.link.n])

    def load(self, llr: np.ndarray) -> Tensor:
        return tf.constant(llr)

    def read(self, llr: Tensor) -> np.ndarray:
        return as_known(llr)

    def merge(self, old: Tensor, new: Tensor) -> Tensor:
        return self._selection.renewed(old, new, self._owners)

    def masked(self, llr: Tensor, kept: np.ndarray) -> Tensor:
        return llr * kept.astype(np.float32)

    def quantise(self, llr: Tensor, bits: int, step: Tensor) -> Tensor:
        return in_steps(llr, step, bits) * step

    def info(self, maps: Sequence[BlockMap], decodings: Sequence[Decodings]) -> Tensor:
        frames = self._samples.frames
        parts = [
            tf.reshape(each.info, [frames, len(block_map.users), -1])
            for block_map, each in zip(maps, decodings, strict=True)
        ]
        return filled_up(parts)

    # Blocks

    def refine(self, refiner: Bound[Refiner], prior: Tensor) -> None:
        inputs = self._grid_for(refiner.block), self._beliefs, prior, self._offsets
        estimate, covariance, y, distortion = self._call(*refiner, definitions.refine, *inputs)
        self._beliefs = Beliefs(
            estimate, self._beliefs.noise_covariance if covariance is None else covariance
        )
        self._y = y = self._y if y is None else y
        distortion = distortion or self._grid.distortion
        if distortion and distortion.mean is not None:
            y = y - matvec(estimate.h, distortion.mean)
        first_y = None if y is self._first_y else self._first_y
        self._grid = self._grid._replace(y=y, first_y=first_y, distortion=distortion)
        self._observations = {}

    def beliefs(self) -> Beliefs:
        return map_present(np.asarray, self._beliefs)

    def priority(self, scheduler: Bound[Scheduler], prior: Tensor) -> Tensor:
        inputs = map_present(tf.stop_gradient, (self._observation(), Grid(self._grid.n0), prior))
        return as_known(self._call(*scheduler, definitions.priority, *inputs))

    def prior(self, exchange: Bound[Exchange], history: History[Tensor]) -> Tensor:
        return self._exchange(exchange, tuple(history))

    def decoder_input(
        self, exchange: Bound[Exchange], history: History[Tensor], prior: Tensor, extrinsic: Tensor
    ) -> Tensor:
        return self._exchange(exchange, tuple(history), prior, extrinsic)

    def _exchange(self, exchange: Bound[Exchange], *llrs: Any) -> Tensor:
        selection = self._selection
        return selection.spread(self._call(*exchange, definitions.exchange, *selection.gathered(llrs)))

    def detect(
        self,
        detector: Bound[Detector],
        prior: Tensor,
        state: Any = None,
        input_bits: int | None = None,
        decoded: Mask | None = None,
    ) -> tuple[Tensor, Any, Shares]:
        grid = self._grid_for(detector.block)._replace(decoded=decoded)
        inputs = self._observation(input_bits), grid, prior, state
        llr, found, reported = self._call(*detector, definitions.detect, *inputs)
        state = found if state is None else self._selection.renewed_frames(state, found)
        return llr, state, map_present(as_known, reported)

    def decode(
        self,
        decoder: Bound[Decoder],
        block_map: BlockMap,
        llr: Tensor,
        state: Any,
        goal: Goal,
        posterior: Tensor,
        decodings: Decodings,
    ) -> DecoderCall[Tensor]:
        blocks = code_blocks_of(block_map, self._samples, self._selection)
        definition = definitions.decoding(goal, blocks.apart)
        decoded, effort = blocks.spread(self._call(*decoder, definition, *blocks.inputs(llr, state)))
        return DecoderCall(
            blocks.into_streams(posterior, decoded.posterior),
            Decodings(
                blocks.renewed(decodings.info, decoded.info), blocks.renewed(decodings.state, decoded.state)
            ),
            as_known(blocks.renewed(None, effort.iterations)),
            None if effort.succeeded is None else as_known(blocks.of_users(effort.succeeded)),
            map_present(as_known, effort.reported),
        )

    def convert_messages(self, giver: Any, taker: Any, step: Tensor, state: Tensor) -> Tensor:
        if (fixed := taker.fixed_point) is None:
            return state * step
        return fixed.saturated(through(state / step, tf.round(state / step)))

    # Integers

    @property
    def differentiates(self) -> bool:
        """A layer's caller may hold the tape."""
        return True

    def _heard(self) -> Heard:
        """With the samples in TensorFlow's layout."""
        grid, (estimate, covariance) = self._grid, self._beliefs
        return Heard(grid.y, *estimate, grid.n0, covariance, grid.distortion and grid.distortion.variance)

    def _in_planes(self, heard: Heard) -> Heard:
        y = np.moveaxis(heard.y, 3, 1).reshape(len(heard.y), self.link.antennas, -1)
        return heard._replace(y=layout.complex_planes(y, y.shape[-1]))

    def heard(self) -> Heard:
        return self._in_planes(map_present(np.asarray, self._heard()))

    def take_in(self, stage: IntegerStage, values: Params) -> tuple[Tensor, Tensor]:
        def take_in(own: Params, heard: Heard) -> Any:
            return stage.take_in(own, self._in_planes(heard))

        dtypes = [*[tf.float32] * 3, tf.int64]
        *self._stores, ranks, overflows = _in_numpy(take_in, stage, values, [self._heard()], dtypes)
        return as_known(tf.ensure_shape(ranks, [self._samples.frames, self.link.users])), overflows

    def detect_in_integers(
        self, stage: IntegerStage, values: Params, prior: Tensor, smooth: Tensor
    ) -> tuple[Tensor, Tensor]:
        def detect(own: Params, stores: Any, told: np.ndarray, chosen: np.ndarray) -> Any:
            planes, chosen = layout.llr_planes(told, self.link), chosen | (stage.turns == 1)
            llr, overflows = stage.detect(own, stores, planes, np.tile(np.arange(len(told)), (2, 1)), chosen)
            planes[chosen[:, self._owners]] = llr  # the other users' are of no use
            return layout.natural_llr(planes, self.link), overflows

        given = self._stores, prior, self._selection.turn.chosen
        llr, overflows = _in_numpy(detect, stage, values, given, [tf.float32, tf.int64])
        return through(smooth, tf.ensure_shape(llr, smooth.shape)), overflows

    def mix(
        self,
        stage: IntegerStage,
        values: Params,
        choice: Choice,
        llrs: Mapping[Source, Tensor],
        smooth: Tensor,
    ) -> Tensor:
        def mixed(own: Params, *arrays: np.ndarray) -> np.ndarray:
            by_source, mix = dict(zip(llrs, arrays, strict=True)), choice(stage.bind(own))
            return mix([by_source[term.source] for term in mix.terms]) if mix else arrays[0]

        llr = _in_numpy(mixed, stage, values, llrs.values(), tf.float32)
        return through(smooth, tf.ensure_shape(llr, smooth.shape))

    def differentiate(
        self, info_llrs: Callable[[Params], Sequence[Tensor]], values: Values, loss: Loss, bits: np.ndarray
    ) -> tuple[float, Values]:
        self.jit = False
        tensors = {name: tf.constant(value) for name, value in values.items()}
        with tf.GradientTape() as tape:
            tape.watch(tensors)
            truth = tf.cast(bits, tf.float32)
            losses = [self._call(loss, {}, definitions.loss, info, truth) for info in info_llrs(tensors)]
            mean = tf.reduce_mean(tf.add_n(losses))
        gradients = tape.gradient(mean, tensors, unconnected_gradients="zero")
        return float(mean), {name: np.asarray(tf.convert_to_tensor(each)) for name, each in gradients.items()}
