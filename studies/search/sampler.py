"""Choosing the next pattern: only what is new and within the budget."""

import functools
import itertools
import random
import warnings
from collections.abc import Iterable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from duidd.core.patterns.pattern import parse_pattern
from duidd.registry.discovery import installed
from duidd.studies.search.budgets import Budgets, softened
from duidd.studies.search.features import features, features_of
from duidd.studies.search.records import Trial, pareto_front, ranked, score
from duidd.studies.search.settings import Study
from duidd.studies.search.space import Candidate, Space

_RANDOM_TRIALS = 9
_POOL, _FRESH = 200, 10  # random candidates, and how many of them each trial replaces: costing one is slow
_MODELLED_TRIALS = 400
_OPTIMISM = 1.5  # standard deviations
# Under a tight budget no small edit adds a stage, so some trials must have one more, or fewer, than the best.
_DETOURS = (0, 0, 1, 0, 0, 1, 0, 0, -1)
_OVER_BUDGET = 30  # the penalty on mean operations that are predicted at twice their budget


def _predict(known: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian process's mean and deviation."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = (
        kernels.ConstantKernel(0.3, (0.02, 10)) * kernels.Matern(2, (1, 8), nu=2.5)
        + kernels.ConstantKernel(0.3, (0.01, 3)) * kernels.DotProduct(1, "fixed")
        + kernels.WhiteKernel(0.01, (1e-3, 0.1))
    )
    with warnings.catch_warnings(action="ignore"):  # a hyperparameter at its bound is fine
        model = GaussianProcessRegressor(kernel, normalize_y=True).fit(known, values)
        return model.predict(wanted, return_std=True)


class PatternSampler:
    """A Gaussian process over pattern features scores a pool of random patterns and neighbours of good ones.

    Optuna's own samplers draw each parameter apart, so most patterns would be repeats or over budget.
    """

    def __init__(self, space: Space, study: Study) -> None:
        self.space, self._study = space, study
        remembered = functools.lru_cache(maxsize=20_000)
        self._drawn = remembered(lambda number: space.sample(random.Random(f"{study.seed} pool {number}")))
        self._text = remembered(lambda candidate: str(space.pattern(candidate)))
        self._features = remembered(
            lambda candidate: features(space.pattern(candidate), space.cost(candidate))
        )

    def propose(self, trials: Sequence[Trial]) -> Candidate | None:
        """None once every pattern of the space has been tried."""
        generator = random.Random(f"{self._study.seed} {len(trials)}")
        tried, measured, first = {trial.pattern for trial in trials}, ranked(trials), _FRESH * len(trials)

        def new(candidates: Iterable[Candidate]) -> list[Candidate]:
            return [each for each in dict.fromkeys(candidates) if self._text(each) not in tried]

        modelled = self._study.sampler == "model" and len(measured) >= _RANDOM_TRIALS
        pool = list(map(self._drawn, range(first, first + (_POOL if modelled else _FRESH))))
        if modelled:
            within = list(filter(self.space.budget.allows, measured)) or sorted(
                measured, key=lambda each: each.mean_operations or 0
            )
            front = self._study.mode == "pareto"
            good = pareto_front(within, self._study.objectives) if front else within[:4]
            pool += self._around(generator.sample(good, min(len(good), 4)), generator)
            if not front and (detour := _DETOURS[len(trials) % len(_DETOURS)]):
                pool = new(self._detour(within, within[0].stages + detour, pool, generator)) or pool
        untried = (each for each in self.space if self._text(each) not in tried)
        if not (pool := new(pool) or list(itertools.islice(untried, _POOL))):
            return None
        return pool[int(np.argmax(self._promise(pool, trials)))] if modelled else generator.choice(pool)

    def _candidate(self, trial: Trial) -> Candidate | None:
        return self.space.candidate(parse_pattern(trial.pattern, installed()))

    def _around(self, trials: Sequence[Trial], generator: random.Random) -> Iterator[Candidate]:
        """The neighbours of each, and those of one of its neighbours."""
        for candidate in filter(None, map(self._candidate, trials)):
            yield from (near := list(filter(self.space.fits, self.space.neighbours(candidate))))
            yield from filter(self.space.fits, self.space.neighbours(generator.choice(near)))

    def _detour(
        self, ranking: Sequence[Trial], stages: int, pool: list[Candidate], generator: random.Random
    ) -> Iterator[Candidate]:
        """Candidates with this number of stages, and the decoder of the best trial."""
        best, rivals = self._candidate(ranking[0]), [each for each in ranking if each.stages == stages]
        fitting = (
            each for each in (*pool, *self._around(rivals[:2], generator)) if len(each.iterations) == stages
        )
        return filter(self.space.fits, (each._replace(decoder=(best or each).decoder) for each in fitting))

    def _promise(self, pool: Sequence[Candidate], trials: Sequence[Trial]) -> np.ndarray:
        """An optimistic prediction, or for a front, what that would add to it."""
        from sklearn.feature_extraction import DictVectorizer

        measured = ranked(trials)
        best, worst = score(measured[0]), score(measured[-1])
        known = measured + [trial for trial in trials if trial.level is None and trial.state != "running"]
        known = known[:: 1 + len(known) // _MODELLED_TRIALS]

        figures = np.array([worst + 1 if each.level is None else score(each) for each in known])
        costs: list[Any] = [self.space.cost(candidate) for candidate in pool]
        rows = [*map(features_of, known), *map(self._features, pool)]
        x = DictVectorizer(sparse=False).fit_transform(rows)
        x -= x[: len(known)].mean(axis=0)
        mean, deviation = _predict(x[: len(known)], softened(figures - best), x[len(known) :])
        hoped, keys = mean - _OPTIMISM * deviation, self._study.objectives
        if self._study.max_mean_operations or "mean_operations" in keys:
            places = [place for place, each in enumerate(known) if each.mean_operations]
            shares = np.log(
                [(known[place].mean_operations or 1) / known[place].operations for place in places]
            )
            predicted = np.exp(_predict(x[places], shares, x[len(known) :])[0]).clip(max=1)
            costs = [
                SimpleNamespace(**vars(cost), mean_operations=share * cost.operations)
                for cost, share in zip(costs, predicted, strict=True)
            ]
            excess = np.array([cost.mean_operations for cost in costs]) / (
                self._study.max_mean_operations or np.inf
            )
            hoped += _OVER_BUDGET * np.maximum(excess - 1, 0)
        if self._study.mode == "best":
            return np.asarray(-hoped)
        budgets = Budgets([*measured, *costs], keys)
        gains = np.where(budgets.afford(costs), budgets.losses(measured) - hoped[:, None], -np.inf)
        return np.where(gains.max(axis=1) > 0, gains.clip(min=0).sum(axis=1), gains.max(axis=1))
