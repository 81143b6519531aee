"""Every block by its TensorFlow definition, on whichever device TensorFlow picks."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from duidd.core.engines.kernels.transmit import received
from duidd.core.engines.tensorflow import definitions
from duidd.core.engines.tensorflow.definitions import map_present
from duidd.core.graph.engine import Engine, History, not_finite
from duidd.core.graph.parameters import Bound, Values
from duidd.core.graph.stages import Stage
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.decoder import Decoder
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.exchange import Exchange
from duidd.core.interfaces.grid import ChannelEstimate, Grid
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.observation import NOISE_FLOOR, Observation, observe
from duidd.core.interfaces.refiner import Refiner
from duidd.core.interfaces.scheduler import Scheduler
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params, Step
from duidd.core.link.samples import Samples
from duidd.core.link.streams import StreamMap, filled_up
from duidd.core.maths.filters import TINY
from duidd.core.maths.fixed_point import converted, in_steps
from duidd.core.maths.linalg import abs2
from duidd.core.support.lazy import Tensor, require_usable_tensorflow, tf


def observation_of(grid: Grid, estimate: ChannelEstimate, eta: Tensor | None = None) -> Observation:
    noise = grid.n0[:, None, None] + tf.reduce_sum(estimate.err_var, -1) * (1.0 if eta is None else eta)
    floor = NOISE_FLOOR * tf.reduce_sum(abs2(estimate.h), [-2, -1]) + TINY
    return observe(grid.y, estimate.h, tf.maximum(noise, floor))


def grid_of(samples: Samples) -> Grid:
    """Without the pilots."""
    return map_present(tf.convert_to_tensor, Grid(samples.n0, received(samples), samples.estimate))


class TensorFlowEngine(Engine[Tensor]):
    """LLRs are [frame, user, n]. Every frame and user passes through every step, so a pass can be traced."""

    def __init__(self, link: LinkShape, jit: bool = True) -> None:
        require_usable_tensorflow()
        super().__init__(link)
        self.jit = jit  # off for training: XLA compiles a gradient for longer than a short training runs

    def _call(self, block: Block, params: Params, function: Callable[..., Any], *inputs: Any) -> Any:
        tensors = {name: tf.convert_to_tensor(value) for name, value in params.items()}
        result = definitions.compiled(block, function, jit=self.jit)(tensors, *inputs)
        for output in tf.nest.flatten(result)[:2] if tf.executing_eagerly() else ():
            if output is not None and not np.isfinite(output).all():
                raise not_finite(block)
        return result

    def begin(self, samples: Samples, streams: StreamMap, eta: Tensor | None, early_exit: bool) -> None:
        super().begin(samples, streams, eta, early_exit)
        self._grid, self._info = grid_of(samples), None
        self._estimate = self._grid.first_estimate
        self._observed: Observation | None = None
        self._turn: slice | None = None  # the current users' places in the order
        self._harq = samples.harq

    @property
    def _observation(self) -> Observation:
        self._observed = self._observed or observation_of(self._grid, self._estimate, self.eta)
        return self._observed

    def _grid_for(self, block: Step) -> Grid:
        pilots = map_present(tf.convert_to_tensor, self.samples.pilots_for(block))
        whole = pilots is not None or block.kind == "refiner"
        return self._grid._replace(y_pilots=pilots) if whole else Grid(self._grid.n0)

    def _part(self, values: Any) -> Any:
        """Of the current users. Users with maps differ in size, so all are computed and `merge` chooses."""
        if self._turn is None or self.streams:
            return values
        users = self._order[:, self._turn]
        return map_present(lambda each: tf.gather(each, users, batch_dims=1), values)

    def _whole(self, part: Any) -> Any:
        """The current users' values in their places. The others' are of no use."""
        if self._turn is None or self.streams:
            return part
        places = tf.clip_by_value(self._rank, self._turn.start, self._turn.stop - 1) - self._turn.start
        return map_present(lambda each: tf.gather(each, places, batch_dims=1), part)

    def merge(self, old: Any, new: Any) -> Any:
        return self._merge(old, new, self._owners)

    def _merge(self, old: Any, new: Any, users: Any) -> Any:
        """`users` are those of the second axis, or the one that it all belongs to."""
        if self._turn is None or old is None:
            return new
        current = tf.gather((self._rank >= self._turn.start) & (self._rank < self._turn.stop), users, axis=1)
        return map_present(
            lambda a, b: tf.where(current[(..., *[None] * (len(a.shape) - len(current.shape)))], b, a),
            old,
            new,
        )

    def zeros(self) -> Tensor:
        return tf.zeros([self.samples.frames, self.link.users, self.link.n])

    def refine(self, refiner: Bound[Refiner], prior: Tensor) -> None:
        self.shares[refiner.block] += self.active_frames
        inputs = self._grid_for(refiner.block), self._estimate, prior
        self._estimate, self._observed = self._call(*refiner, definitions.refine, *inputs), None

    def sort(self, scheduler: Scheduler, prior: Tensor) -> None:
        self.shares[scheduler] += self.active_frames
        inputs = map_present(tf.stop_gradient, (self._observation, Grid(self._grid.n0), prior))
        self._order = tf.argsort(
            -self._call(scheduler, {}, definitions.priority, *inputs) @ self._means, stable=True
        )
        self._rank = tf.argsort(self._order)

    def turns(self, stage: Stage) -> Iterator[bool]:
        users, group = self._users, stage.scheduler.group if stage.scheduler else self._users
        for start in range(0, users, group):
            self._turn = slice(start, min(start + group, users)) if group < users else None
            yield start + group >= users
        self._turn = None

    def prior(self, exchange: Bound[Exchange], history: History[Tensor]) -> Tensor:
        return self._whole(self._call(*exchange, definitions.exchange, self._part(tuple(history))))

    def detect(self, detector: Bound[Detector], prior: Tensor, input_bits: int | None = None) -> Tensor:
        block, seen = detector.block, self._observation
        if input_bits:
            y, h = (converted(each, input_bits) for each in (self._grid.y, self._estimate.h))
            seen = observation_of(self._grid._replace(y=y), self._estimate._replace(h=h), self.eta)
        self.shares[block] += self.active_frames / block.place.turns
        inputs = seen, self._grid_for(block), prior, self._last_state(block)
        llr, self._states[block] = self._call(*detector, definitions.detect, *inputs)
        return llr

    def quantise(self, llr: Tensor, bits: int, step: Tensor) -> Tensor:
        return in_steps(llr, step, bits) * step

    def decoder_input(
        self, exchange: Bound[Exchange], history: History[Tensor], prior: Tensor, extrinsic: Tensor
    ) -> Tensor:
        self.shares[exchange.block] += self.active_frames / exchange.block.place.turns
        inputs = self._part((tuple(history), prior, extrinsic))
        return self._whole(self._call(*exchange, definitions.exchange, *inputs))

    def decode(
        self,
        decoder: Bound[Decoder],
        llr: Tensor,
        last_stage: bool,
        last_turn: bool,
        stage: Stage | None = None,
    ) -> Tensor:
        block = decoder.block
        if stage and stage.decoders:
            return self._decode_users(decoder, llr, stage.decoders)
        llr, state = self._part((llr, self._inherited(block)))
        self._count_iterations(block, block.place.iterations * self.active_frames * llr.shape[1])
        posterior, info, state = self._whole(self._call(*decoder, definitions.decode, llr, state))
        self._info, self._states[block] = (
            self.merge(self._info, info),
            self.merge(self._states.get(block), state),
        )
        return posterior

    def _decode_users(self, decoder: Bound[Decoder], llr: Tensor, for_users: Sequence[Decoder]) -> Tensor:
        (block, params), frames, posteriors, infos, states = decoder, llr.shape[0], [], [], []
        inherited, before = (
            each or [None] * self._users for each in (self._inherited(block), self._states.get(block))
        )
        for number, (user, own) in enumerate(zip(self.streams, for_users, strict=True)):
            size = own.link.users * own.link.n
            places = user.places[self._harq.versions[:, number] if self._harq else [0]].clip(0)
            places = places + size * np.arange(frames, dtype=np.int32)[:, None, None]
            blocks = tf.math.unsorted_segment_sum(
                llr[:, user.streams.start : user.streams.stop] * user.signs, places, frames * size
            )
            blocks = tf.reshape(blocks, [frames, own.link.users, -1]) + (
                self._harq.soft[number] if self._harq else 0
            )
            posterior, info, state = self._call(own, params, definitions.decode, blocks, inherited[number])
            self._count_iterations(block, block.place.iterations * self.active_frames * self._share, user)
            posteriors.append(tf.gather(tf.reshape(posterior, [-1]), places) * user.signs)
            infos.append(tf.gather(tf.reshape(info, [frames, -1]), filled_up(self.streams, user), axis=1))
            states.append(self._merge(before[number], state, number))
        self._info, self._states[block] = (
            self._merge(self._info, tf.stack(infos, 1), np.arange(self._users)),
            states,
        )
        return tf.concat(posteriors, 1)

    @property
    def _share(self) -> float:
        """Of the users, in this turn."""
        return 1 if self._turn is None else (self._turn.stop - self._turn.start) / self._users

    def info(self) -> Tensor:
        return self._info

    def load(self, llr: np.ndarray) -> Tensor:
        return tf.constant(llr)

    def read(self, llr: Tensor) -> np.ndarray:
        return llr.numpy()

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
