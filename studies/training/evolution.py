"""Training with no gradient: CMA-ES on a few tied weights (Hansen, arXiv:1604.00772)."""

import math
from collections.abc import Callable
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.graph.parameters import Parameters, Values
from duidd.core.support.progress import progress
from duidd.studies.training.budget import OperatingPoint
from duidd.studies.training.checks import spoils_codewords
from duidd.studies.training.state import Clock, State
from duidd.studies.training.task import Task
from duidd.studies.training.trials import Marks, Trials
from duidd.studies.training.tying import moved, scaled, slopes

_POPULATION = 12
_FIRST_SPREAD = 7.5  # times the learning rate, which gives 0.15
_SHORTENINGS = 2  # of a direction's spread, each time to a third
_FEW_WITHOUT_EXIT = 40  # one frame for so many that are screened
_FEW_EASED, _EASING_DB = 8, 1.0  # and one for so many critical ones, this far above its level
_SPOILING = 4  # the weight of their loss; a spoilt codeword is a floor, and a critical one only a shift
_FROM_THE_EDGE, _STEPS_BACK = 0.85, 4  # the best weights often lie right beside those that spoil
_SPEED = 0.5  # the weight of a frame's operations in its score; an early success is a safer one
_AIMED_LOAD = 0.95  # of a budget, at a fixed level; the rest is for the gain
_OVERLOAD = 20  # the score's rise with the load beyond that; 5% weighs as much as doubling the loss


class Evolution:
    """Generations and their frames both grow as the root of the steps, so the work follows the steps.

    Each generation has new frames, on which all its candidates are compared. The state holds only their
    scores, from which the optimiser's own state follows again.
    """

    def __init__(self, task: Task, parameters: Parameters, start: Values, directions: list[Values]) -> None:
        self._task, self._parameters, self._start, self._directions = task, parameters, start, directions
        self._trials = [Trials(task, case) for case in task.cases]
        root = math.sqrt(task.recipe.steps)
        self._generations, self._screened = math.ceil(1.2 * root), math.ceil(task.recipe.batch * root / 4)
        self.means: list[Values] = []  # after each generation

    def run(self, state: State, checkpoint: Path | None, point: OperatingPoint | None) -> Values:
        """The mean of the last generations. Under a budget, `point` is the start's."""
        import cmaes

        clock = Clock(state, checkpoint)
        spreads = self._spreads()
        # A slope in a sensitive direction would let later stages mend, in part, what earlier ones spoil.
        tolerant = spreads[spreads > 0] == spreads.max()
        self._directions = [scaled(*each) for each in zip(self._directions, spreads, strict=True) if each[1]]
        if not self._directions:
            return self._start
        if self._generations >= 2 * len(self._directions):  # enough to learn twice as many
            self._directions += slopes(self._parameters, list(compress(self._directions, tolerant)))
        origin = np.zeros(len(self._directions))
        optimiser = cmaes.CMA(origin, 1, seed=self._task.seed % 2**32, population_size=_POPULATION)
        means = []
        with progress("training", self._generations) as advance:
            for number in range(self._generations):
                asked = [optimiser.ask() for _ in range(_POPULATION)]
                if number == len(state.generations):
                    centre, *candidates = map(self._at, (optimiser.mean, *asked))
                    state.generations.append(self._compare(number, centre, candidates, point))
                    clock.tick()
                optimiser.tell(list(zip(asked, state.generations[number]["scores"], strict=True)))
                means.append(optimiser.mean.copy())
                self.means.append(self._at(means[-1]))
                advance(1)
        lengths = np.mean(means[-math.ceil(len(means) / 3) :], axis=0)
        for share in _FROM_THE_EDGE ** np.arange(_STEPS_BACK + 1):
            found = self._task.fitted(self._at(share * lengths))
            if not spoils_codewords(self._task, found, self._start):
                return found
        return self._start

    def _at(self, lengths: np.ndarray) -> Values:
        return moved(self._parameters, self._start, self._directions, lengths)

    def _span(self, number: int) -> range:
        return range(number * self._screened, (number + 1) * self._screened)

    def _marks(self, case: int, number: int, centre: Values) -> Callable[[list[Values]], tuple[Marks, Marks]]:
        """Tries candidates on a generation's frames: those critical for `centre`, and a few easy ones.

        The easy ones run with early exit off, and so show weights that spoil a codeword once it is found.
        """
        trials, span, steps = self._trials[case], self._span(number), self._task.recipe.steps
        critical = trials.critical(centre, span)
        loss = self._task.loss_at(number * steps // self._generations)
        easy = trials.easy(centre, span[::_FEW_WITHOUT_EXIT])
        for each in critical:  # poor channels are spoilt first
            raised = each._replace(levels=each.levels + _EASING_DB, early_exit=False)
            easy.append(raised.part(slice(None, None, _FEW_EASED)))
        return lambda candidates: (
            trials.marks(candidates, critical, loss),
            trials.marks(candidates, easy, loss),
        )

    def _spreads(self) -> np.ndarray:
        """Of the first generation, along each direction; zero for one that changes nothing.

        It is shortened where a step to one side ruins the receiver, and one to the other does not help.
        """
        count = len(self._directions)
        spreads, doubtful = np.full(count, _FIRST_SPREAD * self._task.recipe.learning_rate), np.arange(count)
        fullest = int(np.argmax([len(case.receiver.parameters) for case in self._task.cases]))
        try_out = self._marks(fullest, self._generations, self._start)
        for _ in range(_SHORTENINGS):
            steps = np.diag(spreads)[doubtful]
            critical, easy = try_out([self._start, *map(self._at, [*steps, *-steps])])
            losses, failed = critical.loss + easy.loss, np.maximum(critical.failed, easy.failed)
            rises, worst = (losses[1:] - losses[0]).reshape(2, -1), failed[1:].reshape(2, -1).max(axis=0)
            spreads[doubtful[~rises.any(axis=0)]] = 0
            doubtful = doubtful[(worst > (1 + failed[0]) / 2) & (rises >= 0).all(axis=0)]
            spreads[doubtful] /= 3
        return spreads

    def _compare(
        self, number: int, centre: Values, candidates: list[Values], point: OperatingPoint | None
    ) -> dict[str, Any]:
        """A generation's scores, of which the lowest is best."""
        marks, easy = self._marks(number % len(self._trials), number, centre)(candidates)
        scores = _relative(marks.loss + _SPOILING * easy.loss) + _SPEED * _relative(marks.operations)
        if point:  # the candidates' loads follow from its own, by their operations on the same frames
            plain = self._trials[point.case].plain(self._span(number)[::4], point.level)
            loss = self._task.loss_at(0)
            own, *others = self._trials[point.case].marks([point.values, *candidates], plain, loss).operations
            scores += _OVERLOAD * (point.load * np.array(others) / own - _AIMED_LOAD).clip(min=0)
        return {
            "scores": np.nan_to_num(scores).tolist(),
            "loss": float(np.median(np.nan_to_num(marks.loss))),
            "frames": len(candidates) * (marks.frames + easy.frames),
        }


def _relative(marks: np.ndarray) -> np.ndarray:
    finite = np.abs(marks[np.isfinite(marks)])
    return marks / (np.median(finite) or finite.max()) if finite.any() else marks
