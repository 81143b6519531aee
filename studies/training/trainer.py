"""The training loop. Its result depends on the seed alone, not on threads or interruptions."""

import functools
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import cast

import numpy as np

from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import as_lists
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.randomness import Purpose
from duidd.core.support.errors import InputError, NumericalError
from duidd.core.support.options import validate
from duidd.core.support.progress import log, progress
from duidd.core.support.provenance import digest
from duidd.registry.discovery import installed
from duidd.studies.bench import Bench
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold
from duidd.studies.threads import spans, thread_map
from duidd.studies.training.recipes import Recipe
from duidd.studies.training.state import State

_SHARD = 20  # frames whose gradient one thread takes; fixed, so that sums do not depend on the threads
_RECORDS = 100
_CHECKPOINT_SECONDS = 2
_WATERFALL_BLER = (0.2, 0.03)
_SHORTER_MOVES = (0.5, 0.1)


@dataclass(frozen=True)
class Trained:
    values: Values
    steps: int
    frames: int
    seconds: float
    ebno_db: tuple[float, float]
    history: list[tuple[int, float, Values]]  # step, mean loss since the last record, parameters
    diverged: bool
    kept_share: float  # of the change from the start; less than 1 if all of it raised the BLER


class Trainer:
    def __init__(
        self, bench: Bench, receiver: Receiver, recipe: Recipe, seed: int, start: Values | None = None
    ) -> None:
        self.bench, self.receiver, self.recipe, self.seed = bench, receiver, recipe, seed
        start = start or receiver.starting_values()
        self.start = {name: start[name] for name in receiver.parameters}
        self._losses: dict[str, Loss] = {}
        for name in recipe.losses:
            block = installed().find(name, ("loss",))
            self._losses[name] = cast(Loss, block(validate(block.Options, {}, name), bench.link.shape))
        if not self.start:
            raise InputError(f"'{receiver.pattern}' has no parameter to train")
        sizes = [value.size for value in self.start.values()]
        self._ends = np.cumsum(sizes).tolist()
        self._low = np.repeat([parameter.low for parameter in receiver.parameters.values()], sizes)
        self._high = np.repeat([parameter.high for parameter in receiver.parameters.values()], sizes)
        self._batching = bench.batching(receiver, training=True)

    def train(self, checkpoint: Path | None = None) -> Trained:
        if checkpoint and checkpoint.is_file():
            state = State.load(checkpoint)
            log.info("resuming training at step %d of %d", state.step, self.recipe.steps)
        else:
            vector = self._flat(self.start)
            state = State(vector, 0 * vector, 0 * vector, self._choose_ebno())
        self._measure(state.vector, state, 0, Purpose.TUNE, 1)  # compile before the clock starts
        try:
            finite = self._descend(state, checkpoint)
        finally:
            if checkpoint:
                state.save(checkpoint)
        better = self._better_earlier(state, finite)
        if better is not None:
            log.warning(
                "training diverged by step %d; keeping the last good weights, of step %d",
                state.step,
                better[0],
            )
        share = self._share_to_keep(state) if self.recipe.waterfall and not better else 1.0
        vector = better[1] if better else state.vector - (1 - share) * (state.vector - self._flat(self.start))
        return Trained(
            values=self._named(vector),
            steps=state.step,
            frames=state.step * self.recipe.batch,
            seconds=state.seconds,
            ebno_db=state.ebno_db,
            history=[
                (item["step"], item["loss"], self._named(np.array(item["vector"]))) for item in state.history
            ],
            diverged=better is not None,
            kept_share=share,
        )

    def checkpoint_path(self) -> Path:
        """A file that belongs to exactly this training."""
        identity = self.bench.identity(self.receiver, self._losses.values())
        task = [identity, asdict(self.recipe), self.seed, as_lists(self.start)]
        return self.bench.workspace.root / "checkpoints" / f"{digest(task)}.json"

    def _simulator(self, values: Values) -> Simulator:
        return Simulator(self.bench, self.receiver, values, self.seed, Purpose.TUNE)

    def _choose_ebno(self) -> tuple[float, float]:
        fallback = self.bench.scenario.settings.training_ebno
        if not self.recipe.waterfall:
            return fallback
        simulator, ends = self._simulator(self.start), [0.0]
        for bler in _WATERFALL_BLER:
            threshold, _ = find_threshold(
                simulator, bler, Stopping.exactly(round(10 / bler)), ends[-1], rough=True
            )
            if threshold is None:
                log.warning("this receiver does not cross %g BLER; training at %g to %g dB", bler, *fallback)
                return fallback
            ends.append(round(threshold.value, 2))
        return min(ends[1:]), max(ends[1:])

    def _share_to_keep(self, state: State) -> float:
        """All of the change from the start or, if that makes clearly more block errors, a part of it or none.

        Min-sum is chaotic on words that do not converge. With many layered iterations the gradient is
        then mostly noise, and Adam wanders away from a good start. Early exit is off, since it would hide
        values that spoil a codeword once it is found.
        """
        start, frames = self._flat(self.start), min(2000, state.step * self.recipe.batch // 4)

        def errors(share: float) -> int:
            values = self._named(start + share * (state.vector - start))
            simulator = replace(self._simulator(values), early_exit=False)
            return simulator.counts(sum(state.ebno_db) / 2, frames).block_errors

        before, found = errors(0), {1.0: errors(1)}
        allowed = before + before**0.5 / 2 + 2
        if found[1] > allowed:
            found |= {share: errors(share) for share in _SHORTER_MOVES}
        return min((share for share in found if found[share] <= allowed), key=found.__getitem__, default=0.0)

    def _descend(self, state: State, checkpoint: Path | None) -> bool:
        """False if the parameters led to NaN or infinity."""
        recipe, losses = self.recipe, []
        last = saved_at = time.perf_counter()
        with progress("training", recipe.steps, state.step) as advance:
            while state.step < recipe.steps:
                batch = state, state.step, Purpose.TRAIN, recipe.batch
                try:
                    loss, gradient = self._measure(state.vector, *batch)
                except NumericalError:
                    self._measure(self._flat(self.start), *batch)  # if this fails too, a block is at fault
                    return False
                state.descend(gradient, recipe.rate_at(state.step), self._low, self._high)
                losses.append(loss)
                if state.step % max(1, recipe.steps // _RECORDS) == 0 or state.step == recipe.steps:
                    vector = state.vector.clip(-1e30, 1e30).tolist()
                    state.history.append(
                        {"step": state.step, "loss": float(np.mean(losses)), "vector": vector}
                    )
                    losses = []
                now = time.perf_counter()
                state.seconds, last = state.seconds + now - last, now
                if checkpoint and now - saved_at > _CHECKPOINT_SECONDS:
                    state.save(checkpoint)
                    saved_at = now
                advance(1)
        return True

    def _better_earlier(self, state: State, finite: bool) -> tuple[int, np.ndarray] | None:
        """If training ended far worse than it began, the last record that is no worse than the start."""

        def loss(vector: np.ndarray, frames: int) -> float:
            try:
                return self._measure(vector, state, self.recipe.steps - 1, Purpose.TUNE, frames)[0]
            except NumericalError:
                return np.inf

        start = self._flat(self.start)
        at_start = functools.cache(functools.partial(loss, start))
        if finite and any(loss(state.vector, frames) <= 3 * at_start(frames) + 1e-3 for frames in (80, 800)):
            return None
        records = ((item["step"], np.array(item["vector"])) for item in reversed(state.history))
        return next((record for record in records if loss(record[1], 80) <= at_start(80)), (0, start))

    def _measure(
        self, vector: np.ndarray, state: State, step: int, purpose: Purpose, frames: int
    ) -> tuple[float, np.ndarray]:
        """The mean loss and gradient over the frames of a step."""
        size, threads = self._batching
        size = min(size, _SHARD) if self.bench.engine == "kernels" else size
        loss = self._losses[self.recipe.loss_at(min(step, self.recipe.steps - 1))]
        take = functools.partial(self._shard, self._named(vector), loss, purpose, state.ebno_db)
        shards = spans(step * frames, (step + 1) * frames, size)
        mean = np.sum(list(thread_map(take, shards, threads)), axis=0) / frames
        if not np.isfinite(mean).all():
            names = [name for name, value in self._named(mean[1:]).items() if not np.isfinite(value).all()]
            suspects = [
                step.name
                for step in self.receiver.steps
                if f"stage{step.place.stage}.{step.kind}" in str(names)
            ]
            raise NumericalError(
                "the gradient is NaN or infinite; "
                f"check {', '.join(dict.fromkeys(suspects))} and the step after"
            )
        return float(mean[0]), mean[1:]

    def _shard(
        self, values: Values, loss: Loss, purpose: Purpose, ebno_db: tuple[float, float], span: range
    ) -> np.ndarray:
        samples = self.bench.link.draw(self.seed, purpose, span.start, len(span), ebno_db)
        with np.errstate(all="ignore"):
            mean, gradient = self.receiver.loss_and_gradient(self.bench.new_engine(), samples, values, loss)
        return np.append(mean, self._flat(gradient)) * len(span)

    def _flat(self, values: Values) -> np.ndarray:
        return np.concatenate([values[name] for name in self.start], axis=None, dtype=np.float64)

    def _named(self, vector: np.ndarray) -> Values:
        with np.errstate(over="ignore"):
            single = vector.astype(np.float32)
        pairs = zip(self.start.items(), self._ends, strict=True)
        return {name: single[end - start.size : end].reshape(start.shape) for (name, start), end in pairs}
