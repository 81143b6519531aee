"""The training loop. Its result depends on the seed alone, not on threads or interruptions."""

import functools
import time
from collections.abc import Collection
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import cast

import numpy as np

from duidd.core.graph.parameters import Values, values_digest
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.axis import EBNO
from duidd.core.link.link import Part
from duidd.core.support.errors import InputError, NumericalError
from duidd.core.support.options import validate
from duidd.core.support.progress import log, progress
from duidd.core.support.provenance import digest
from duidd.registry.discovery import installed
from duidd.studies.setup.bench import Bench
from duidd.studies.simulation.results import mean_operations
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold
from duidd.studies.support.threads import side_by_side, spans
from duidd.studies.training.recipes import Recipe
from duidd.studies.training.state import State
from duidd.studies.training.vector import Layout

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
    history: list[tuple[int, float, Values | None]]  # step, mean loss since the last, parameters
    diverged: bool
    kept_share: float  # of the change from the start; less than 1 if all of it raised the BLER


class Trainer:
    """With several scenarios, the steps take them in turn."""

    def __init__(
        self,
        bench: Bench,
        receiver: Receiver,
        recipe: Recipe,
        seed: int,
        start: Values | None = None,
        frozen: Collection[str] = (),
        max_mean_operations: float | None = None,
        target_bler: float = 0.01,
    ) -> None:
        """`max_mean_operations` holds with early exit, where the trained receiver reaches `target_bler`."""
        self._most_operations, self._target_bler = max_mean_operations, target_bler
        self.bench, self.receiver, self.recipe, self.seed = bench, receiver, recipe, seed
        self._links = [(each, Receiver(receiver.pattern, each.link, recipe.discount)) for each in bench.each]
        fullest = max((each for _, each in self._links), key=lambda each: len(each.parameters))
        self.start = fullest.starting_values(seed)
        self.start |= {name: value for name, value in (start or {}).items() if name in self.start}
        self._losses: dict[str, Loss] = {}
        for name in recipe.losses:
            block = installed().find(name, ("loss",))
            self._losses[name] = cast(Loss, block(validate(block.Options, {}, name), bench.link.shape))
        if not self.start:
            raise InputError(f"'{receiver.pattern}' has no parameter to train")
        self._layout = Layout(fullest.parameters, self.start, frozen)
        self._first = self._layout.flat(self.start)
        self._batching = [each.batching(own, training=True) for each, own in self._links]

    def train(self, checkpoint: Path | None = None) -> Trained:
        if checkpoint and checkpoint.is_file():
            state = State.load(checkpoint)
            log.info("resuming training at step %d of %d", state.step, self.recipe.steps)
        else:
            ranges = (self._choose_ebno(*link) for link in self._links)
            state = State(self._first, 0 * self._first, 0 * self._first, sum(ranges, ()))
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
        while share and not better and self._over_budget(state, share):
            share = share / 2 if share > 0.2 else 0.0
        vector = better[1] if better else state.vector - (1 - share) * (state.vector - self._first)
        return Trained(
            values=self._layout.named(vector),
            steps=state.step,
            frames=state.step * self.recipe.batch,
            seconds=state.seconds,
            ebno_db=(state.ebno_db[0], state.ebno_db[1]),
            history=[
                (
                    item["step"],
                    item["loss"],
                    None if item["vector"] is None else self._layout.named(item["vector"]),
                )
                for item in state.history
            ],
            diverged=better is not None,
            kept_share=share,
        )

    def checkpoint_path(self) -> Path:
        """A file that belongs to exactly this training."""
        identity = self.bench.identity(self.receiver, self._losses.values())
        task = [identity, asdict(self.recipe), self.seed, values_digest(self.start), self._layout.names]
        task += [self._most_operations, self._target_bler]
        return self.bench.workspace.root / "checkpoints" / f"{digest(task)}.json"

    def _choose_ebno(self, bench: Bench, receiver: Receiver) -> tuple[float, float]:
        axis, (low, high) = bench.link.axis, bench.scenario.settings.training_ebno
        shift = 0 if axis.bits_db is None else axis.level(EBNO, 0)
        fallback = self.recipe.ebno_db or (low + shift, high + shift)
        if self.recipe.ebno_db or not self.recipe.waterfall:
            return fallback
        simulator, ends = Simulator(bench, receiver, self.start, self.seed, Purpose.TUNE), [0.0]
        for bler in _WATERFALL_BLER:
            threshold, _ = find_threshold(
                simulator, bler, Stopping.exactly(round(10 / bler)), ends[-1], rough=True
            )
            if threshold is None:
                log.warning("this receiver does not cross %g BLER; training at %g to %g dB", bler, *fallback)
                return fallback
            ends.append(round(threshold.value, 2))
        return min(ends[1:]), max(ends[1:])

    def _over_budget(self, state: State, share: float) -> bool:
        values = self._layout.named(self._first + share * (state.vector - self._first))
        stopping = Stopping.exactly(round(20 / self._target_bler))
        for link, guess in zip(
            self._links if self._most_operations else (), state.ebno_db[1::2], strict=False
        ):
            simulator = Simulator(*link, values, self.seed, Purpose.TUNE)
            found = find_threshold(simulator, self._target_bler, stopping, guess, rough=True)
            if (mean_operations(*found) or 0) > (self._most_operations or 0):
                return True
        return False

    def _share_to_keep(self, state: State) -> float:
        """All of the change from the start or, if that makes clearly more block errors, a part of it or none.

        Min-sum is chaotic on words that do not converge. With many layered iterations the gradient is
        then mostly noise, and Adam wanders away from a good start. Early exit is off, since it would hide
        values that spoil a codeword once it is found.
        """
        start, frames = self._first, min(2000, state.step * self.recipe.batch // 4)

        def errors(share: float) -> int:
            values = self._layout.named(start + share * (state.vector - start))
            simulators = [
                Simulator(*link, values, self.seed, Purpose.TUNE, early_exit=False) for link in self._links
            ]
            middles = np.reshape(state.ebno_db, (-1, 2)).mean(axis=1).tolist()
            return sum(
                each.counts(at, frames).block_errors for each, at in zip(simulators, middles, strict=True)
            )

        before, found = errors(0), {1.0: errors(1)}
        allowed = before + before**0.5 / 2 + 2
        if found[1] > allowed:
            found |= {share: errors(share) for share in _SHORTER_MOVES}
        return min((share for share in found if found[share] <= allowed), key=found.__getitem__, default=0.0)

    def _descend(self, state: State, checkpoint: Path | None) -> bool:
        """False if the parameters led to NaN or infinity."""
        recipe, losses = self.recipe, []
        due = (last := time.perf_counter()) + _CHECKPOINT_SECONDS
        with progress("training", recipe.steps, state.step) as advance:
            while state.step < recipe.steps:
                batch = state, state.step, Purpose.TRAIN, recipe.batch
                try:
                    loss, gradient = self._measure(state.vector, *batch)
                except NumericalError:
                    self._measure(self._first, *batch)  # if this fails too, a block is at fault
                    return False
                learnt = gradient * self._layout.is_buffer  # the buffers' change, which Adam must not see
                state.descend(
                    gradient - learnt, recipe.rate_at(state.step), self._layout.low, self._layout.high
                )
                state.vector += learnt
                losses.append(loss)
                if state.step % max(1, recipe.steps // _RECORDS) == 0 or state.step == recipe.steps:
                    state.record(float(np.mean(losses)))
                    losses = []
                now = time.perf_counter()
                state.seconds, last = state.seconds + now - last, now
                if checkpoint and now > due:  # large ones are written less often
                    state.save(checkpoint)
                    due = now + max(_CHECKPOINT_SECONDS, 10 * (time.perf_counter() - now))
                advance(1)
        return True

    def _better_earlier(self, state: State, finite: bool) -> tuple[int, np.ndarray] | None:
        """If training ended far worse than it began, the last record that is no worse than the start."""

        def loss(vector: np.ndarray, frames: int) -> float:
            try:
                steps = range(self.recipe.steps - 1, self.recipe.steps - 1 + len(self._links))
                return sum(self._measure(vector, state, step, Purpose.TUNE, frames)[0] for step in steps)
            except NumericalError:
                return np.inf

        start = self._first
        at_start = functools.cache(functools.partial(loss, start))
        if finite and any(loss(state.vector, frames) <= 3 * at_start(frames) + 1e-3 for frames in (80, 800)):
            return None
        records = (
            (item["step"], item["vector"]) for item in reversed(state.history) if item["vector"] is not None
        )
        return next((record for record in records if loss(record[1], 80) <= at_start(80)), (0, start))

    def _measure(
        self, vector: np.ndarray, state: State, step: int, purpose: Purpose, frames: int
    ) -> tuple[float, np.ndarray]:
        """The mean loss and gradient over the frames of a step."""
        which = step % len(self._links)
        (bench, receiver), (size, threads) = self._links[which], self._batching[which]
        values, levels = self._layout.named(vector), state.ebno_db[2 * which : 2 * which + 2]
        loss = self._losses[self.recipe.loss_at(min(step, self.recipe.steps - 1))]

        def summed(part: Part) -> np.ndarray:
            """The loss and then the gradient, summed over the frames."""
            samples = part.link.draw_numbered(self.seed, purpose, part.numbers, (levels[0], levels[1]))
            (own, own_values), engine = receiver.on(part.link, values), bench.new_engine(part.link.shape)
            with np.errstate(all="ignore"):
                mean, gradient = own.loss_and_gradient(
                    engine, samples, own_values, loss, self._layout.frozen, self.recipe.all_stages
                )
            return np.append(mean, self._layout.flat(gradient)) * len(part.numbers)

        def of_shard(span: range) -> np.ndarray:
            parts = bench.link.parts(purpose, np.arange(span.start, span.stop), known_bits=True)
            return functools.reduce(np.add, map(summed, parts))

        shards = list(spans(step * frames, (step + 1) * frames, size))
        mean = functools.reduce(np.add, side_by_side(of_shard, shards, threads)) / frames
        if not np.isfinite(mean).all():
            faulty = {
                name for name, value in self._layout.named(mean[1:]).items() if not np.isfinite(value).all()
            }
            suspects = [
                each.name for each, names in receiver.parameters.names.items() if faulty & set(names.values())
            ]
            raise NumericalError(
                f"the gradient is NaN or infinite; "
                f"check {', '.join(dict.fromkeys(suspects))} and the step after"
            )
        return float(mean[0]), mean[1:]
