"""Choosing how to train. The result depends on the seed alone, not on threads or interruptions."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import cast

import numpy as np

from duidd.core.graph.parameters import Values, same_values, values_digest
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.loss import Loss
from duidd.core.patterns.pattern import Pattern
from duidd.core.support.errors import InputError
from duidd.core.support.options import validate
from duidd.core.support.progress import log
from duidd.core.support.provenance import digest
from duidd.registry.discovery import installed
from duidd.studies.setup.bench import Bench
from duidd.studies.support.threads import one_blas_thread
from duidd.studies.training.budget import Budget
from duidd.studies.training.checks import is_no_worse
from duidd.studies.training.descent import descend
from duidd.studies.training.evolution import Evolution
from duidd.studies.training.gradients import Gradients
from duidd.studies.training.recipes import RECIPES, Recipe
from duidd.studies.training.state import State
from duidd.studies.training.task import Case, Task, choose_levels
from duidd.studies.training.tying import network_names, tied_directions
from duidd.studies.training.vector import Layout

_OFTEN_WILD = 0.1  # of the steps
_SPARE_ERRORS = 2  # a few steps down a sound gradient help by less than a few frames can show

Record = tuple[int, float, Values | None]  # step, mean loss since the last, parameters


@dataclass(frozen=True)
class Trained:
    values: Values
    steps: int
    frames: int  # that a loss was taken of
    seconds: float
    ebno_db: tuple[float, float]
    history: list[Record]
    diverged: bool


class Trainer:
    """Adam where the gradient is sound, and an evolution of tied weights for what that leaves undone."""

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
        self.bench, self.receiver, self.recipe, self.seed = bench, receiver, recipe, seed
        self._budget = Budget(max_mean_operations, target_bler) if max_mean_operations else None
        self._links = [(each, Receiver(receiver.pattern, each.link, recipe.discount)) for each in bench.each]
        fullest = max((each for _, each in self._links), key=lambda each: len(each.parameters))
        self._parameters, self.start = fullest.parameters, fullest.starting_values(seed)
        self.start |= {name: value for name, value in (start or {}).items() if name in self.start}
        self._losses: dict[str, Loss] = {}
        for name in recipe.losses:
            block = installed().find(name, ("loss",))
            self._losses[name] = cast(Loss, block(validate(block.Options, {}, name), bench.link.shape))
        if not self.start:
            raise InputError(f"'{receiver.pattern}' has no parameter to train")
        self._layout = Layout(self._parameters, self.start, frozen)

    def checkpoint_path(self) -> Path:
        """A file that belongs to exactly this training."""
        identity = self.bench.identity(self.receiver, self._losses.values())
        task = [identity, asdict(self.recipe), self.seed, values_digest(self.start), self._layout.names]
        return self.bench.workspace.root / "checkpoints" / f"{digest([*task, self._budget])}.json"

    def train(self, checkpoint: Path | None = None) -> Trained:
        state = self._state(checkpoint)
        levels = zip(state.ebno_db[::2], state.ebno_db[1::2], strict=True)
        cases = [Case(*link, span) for link, span in zip(self._links, levels, strict=True)]
        try:
            with one_blas_thread():
                return self._train(Task(cases, self.recipe, self.seed, self._losses), state, checkpoint)
        finally:
            if checkpoint:
                state.save(checkpoint)

    def _state(self, checkpoint: Path | None) -> State:
        if checkpoint and checkpoint.is_file():
            state = State.load(checkpoint)
            of_steps = f"step {state.step} of {self.recipe.steps}"
            generation = len(state.generations)
            log.info("resuming training at %s", f"generation {generation}" if generation else of_steps)
            return state
        ranges = (choose_levels(*link, self.start, self.recipe, self.seed) for link in self._links)
        return State(np.zeros(0), np.zeros(0), np.zeros(0), sum(ranges, ()))

    def _train(self, task: Task, state: State, checkpoint: Path | None) -> Trained:
        of_all = Gradients(task, self._layout)
        sound = not self.recipe.adaptive or of_all.are_sound(self._layout.flat(self.start))
        if not sound:
            log.info("this receiver's gradient explodes, so its weights are tied and trained without it")
        gradients = of_all if sound else self._of_networks(task)
        values, diverged, history = self.start, False, list[Record]()
        if gradients:
            values, diverged, history = self._descend(gradients, state, checkpoint)
            values = values if same_values(values, self.start) else task.fitted(values)
        if self.recipe.adaptive:
            if not is_no_worse(task, values, self.start, _SPARE_ERRORS):
                values = self.start
            # A rate of the user's own that diverges is theirs to know of. Ours is made up for.
            if not (diverged and self.recipe.learning_rate > RECIPES[self.recipe.name].learning_rate):
                helped = sound and not diverged and not same_values(values, self.start)
                undone = self._unseen(state) if helped else self._tied()
                values, means = self._evolve(task, state, checkpoint, values, undone)
                history, diverged = history or self._history(state, means), False
            if same_values(values, self.start):
                log.warning("training found nothing better than its start, which is kept")
        if diverged:
            log.warning("training diverged by step %d; keeping the last good weights", state.step)
        frames = state.step * self.recipe.batch + sum(each["frames"] for each in state.generations)
        steps = state.step if diverged else self.recipe.steps
        return Trained(values, steps, frames, state.seconds, task.cases[0].levels, history, diverged)

    # With the gradient

    def _of_networks(self, task: Task) -> Gradients | None:
        """For the networks alone, through as many of the first stages as leave their gradient sound."""
        networks = network_names(self._parameters) & {*self._layout.names}
        stages, whole = self.receiver.pattern.stages, None
        for count in (number for number in range(len(stages), 0, -1) if stages[number - 1].decoder):
            pattern = Pattern(stages[:count])
            cases = [
                case._replace(receiver=Receiver(pattern, case.bench.link, self.recipe.discount))
                for case in task.cases
            ]
            reached = networks & {name for case in cases for name in case.receiver.parameters}
            if not reached - {*self._parameters.buffers}:
                break
            layout = Layout(self._parameters, self.start, self.start.keys() - reached)
            gradients = Gradients(task._replace(cases=cases), layout)
            if gradients.are_sound(layout.flat(self.start)):
                log.info("its networks are trained by the gradient of the stages up to %d", count)
                return gradients
            whole = whole or gradients
        return whole

    def _descend(
        self, gradients: Gradients, state: State, checkpoint: Path | None
    ) -> tuple[Values, bool, list[Record]]:
        layout = gradients.layout
        if not state.step:
            state.vector = layout.flat(self.start)
            state.mean, state.square = np.zeros((2, state.vector.size))
        vector, diverged = descend(gradients, state, checkpoint)
        history = [
            (item["step"], item["loss"], None if item["vector"] is None else layout.named(item["vector"]))
            for item in state.history
        ]
        return layout.named(vector), diverged, history

    # Without it

    def _tied(self) -> list[Values]:
        return tied_directions(self._parameters, self._layout.names)

    def _unseen(self, state: State) -> list[Values]:
        """The directions in which Adam had no gradient, or too often a wild one."""
        if state.wild_steps > _OFTEN_WILD * state.step:
            return self._tied()
        seen = self._layout.named(1.0 * (state.square > 0))
        return [each for each in self._tied() if not any(seen[name].any() for name in each)]

    def _evolve(
        self, task: Task, state: State, checkpoint: Path | None, values: Values, directions: list[Values]
    ) -> tuple[Values, list[Values]]:
        """`values` or better ones, within the budget; and each generation's."""
        budget = self._budget
        point = budget and budget.point(task, values)
        directions = self._tied() if point and point.load > 1 else directions
        evolution = Evolution(task, self._parameters, values, directions)
        found = evolution.run(state, checkpoint, point) if directions else values
        if budget and point:
            evolved = None if same_values(found, values) else budget.point(task, found)
            found = budget.best_within(task, self.start, [point, evolved] if evolved else [point])
            values = values if point.load <= 1 else self.start
        return found if is_no_worse(task, found, values, spare_errors=-1) else values, evolution.means

    def _history(self, state: State, means: list[Values]) -> list[Record]:
        """The generations, spread over the steps."""
        return [
            (self.recipe.steps * number // len(means), each["loss"], values)
            for number, (each, values) in enumerate(zip(state.generations, means, strict=True), 1)
        ]
