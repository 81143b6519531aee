"""Choosing where the next trial comes from: mostly from a climb, which starts at one of the best so far."""

import math
import random
from collections.abc import Iterable, Iterator, Sequence

from duidd.core.graph.weights import Weights
from duidd.core.interfaces.block import is_plugin
from duidd.core.patterns.pattern import Pattern, StepSpec, parse_pattern
from duidd.core.support import limits
from duidd.registry.discovery import installed
from duidd.studies.search.budget import MEAN, MEAN_SHARE, Aim, Budget
from duidd.studies.search.climb import Climb
from duidd.studies.search.ledger import Ledger
from duidd.studies.search.moves import Editor
from duidd.studies.search.records import Trial, pareto_front, ranked
from duidd.studies.search.space import Space

_EDITS = 48  # or fewer, in step with the errors that the ranking frames hold
_EDITS_AN_ERROR = 1.2
_OPENING = 3  # the climbs of so many first trials sweep all choices
_DETOUR, _DETOUR_DB = 5, 0.3  # every fifth climb starts at another number of stages, if that is this close
_FINEST_DB, _COARSEST_DB = 0.15, 1.0  # a climb's `step_db`, which shrinks as the gains do
_FIRST_PRICE, _PRICES = 0.4, (0.01, 20.0)
_SAFE_DRAWS = 60
_ATTEMPTS = 1500  # at finding a new pattern, after which there is taken to be none


class Sampler:
    """What it proposes follows from the study's seed and its trials alone, so a study resumes as it was."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._study, definition = ledger, ledger.definition.study, ledger.definition
        self._space = Space(self._study, definition.bench, definition.steps)
        # An engine that compiles each receiver as a whole would spend a race on compiling.
        errors = self._study.ranking_frames * self._study.target_bler
        usual = 0 if definition.bench.wishes.one_shape else min(_EDITS, round(_EDITS_AN_ERROR * errors))
        self._edits = usual if self._study.edits is None else self._study.edits
        self._parsed: dict[str, Pattern] = {}

    @property
    def _trials(self) -> list[Trial]:
        return list(self._ledger.trials.values())

    def _pattern(self, trial: Trial) -> Pattern:
        if trial.pattern not in self._parsed:
            self._parsed[trial.pattern] = parse_pattern(trial.pattern, installed())
        return self._parsed[trial.pattern]

    def _plugins(self, trials: Iterable[Trial]) -> list[StepSpec]:
        return [step for trial in trials for step in self._pattern(trial).steps() if is_plugin(step.block)]

    def donor(self) -> Weights | None:
        """The weights of the best trial that has a plugin."""
        return next(
            (self._ledger.weights(each) for each in ranked(self._trials) if self._plugins([each])), None
        )

    def propose(self, turn: int, seconds: float) -> Climb | list[str]:
        """For the trial that is so many from the first: a climb, or patterns in order of preference."""
        generator, trials = random.Random(f"{self._study.seed} {turn}"), self._trials
        finished = [trial for trial in trials if trial.state in ("complete", "pruned")]
        if self._study.sampler == "random" or not finished:
            return []
        aim = self._aim(ranked(finished), generator)
        editor = Editor(self._space, aim.budget, generator.random())
        leaders = [each for each in ranked(finished) if max(aim.budget.shares(each).values()) <= 1]
        if not leaders and (ranked(finished) or not aim.budget.allows(finished[-1])):
            return _texts([editor.fitted(self._pattern(generator.choice(finished))), editor.drawn()])

        def loss(trial: Trial) -> float:
            return aim.loss(trial.standing(len(trials)), trial, trial.mean_operations)

        leader, *mates = sorted(leaders, key=loss) or finished[-1:]
        if turn >= _OPENING and (debuts := _texts(self._debuts(editor, leader))):
            return debuts
        safe = self._safe_patterns(turn, generator)
        if not self._edits:
            return safe or _texts(editor.edited(self._pattern(leader)) for _ in range(10))
        challengers = [each.pattern for each in mates[:2]]
        if safe:
            aim, challengers = Aim(aim.budget, _PRICES[0], is_firm=True), safe
        elif turn == 1 or not leaders:
            challengers += _texts(editor.drawn() for _ in range(self._edits // 4))
        elif turn % _DETOUR == 0:
            unlike = (each for each in mates if each.stages != leader.stages)
            if near := [each for each in unlike if loss(each) < loss(leader) + _DETOUR_DB]:
                best_of_length = {each.stages: each for each in reversed(near)}
                leader, mates, challengers = (
                    generator.choice([*best_of_length.values()]),
                    [leader, *mates],
                    [],
                )
        return Climb(
            study=self._study,
            steps=self._sound_steps(finished),
            aim=aim,
            leader=leader,
            challengers=challengers[: self._edits // 2],
            mates=[each.pattern for each in mates[:6]],
            tried=frozenset(trial.pattern for trial in trials),
            donor=self.donor(),
            baseline=[each.value for each in self._ledger.baseline.ranking] if self._ledger.baseline else (),
            seed=generator.randrange(limits.SEED),
            edits=self._edits,
            step_db=_FINEST_DB + (_COARSEST_DB - _FINEST_DB) / max(turn, 1),
            seconds=seconds,
            is_opening=turn <= _OPENING,
        )

    def _aim(self, measured: Sequence[Trial], generator: random.Random) -> Aim:
        """For a front, the caps are drawn around the costs of one of its points.

        The price of mean operations has risen with each trial over the cap, and fallen with each well under.
        """
        budget, price = self._study.budget, _FIRST_PRICE
        if self._study.mode == "pareto" and measured:
            point = generator.choice(pareto_front(measured, self._study.objectives))
            for key in self._study.objectives:
                cap = max(getattr(point, key) * generator.lognormvariate(0.1, 0.6), 1)
                budget[key] = min(round(cap), budget.get(key, math.inf))
            return Aim(Budget(budget), price, is_firm=True)  # each climb has another cap, so no price settles
        if MEAN in budget:
            for trial in sorted(measured, key=lambda each: each.number)[1:]:
                share = (trial.mean_operations or 0) / (MEAN_SHARE * budget[MEAN] + 1)
                price = min(max(price * min(max(share**4, 0.4), 1.6), _PRICES[0]), _PRICES[1])
        return Aim(Budget(budget), price)

    def _safe_patterns(self, turn: int, generator: random.Random) -> list[str]:
        """Some whose worst case meets the cap of mean operations, while no trial has met it.

        The price would lead there too, but perhaps only after the study's last trial.
        """
        budget, is_due = self._study.budget, (turn + 1) % _DETOUR == 0 or turn + 1 == self._study.trials
        if MEAN not in budget or not is_due or any(trial.state == "complete" for trial in self._trials):
            return []
        caps = {"operations": budget[MEAN], "stages": 2}
        tighter = budget | {key: min(cap, budget.get(key, cap)) for key, cap in caps.items()}
        editor = Editor(self._space, Budget(tighter), generator.random())
        return _texts(editor.drawn() for _ in range(_SAFE_DRAWS))

    def _debuts(self, editor: Editor, leader: Trial) -> Iterator[Pattern | None]:
        """Each plugin gets a trial without a race, which one that needs training would always lose."""
        known = {step.block for step in self._plugins(self._trials)}
        for step in (step for step in self._ledger.definition.steps if is_plugin(step.block)):
            pattern = None if step.block in known else editor.featuring(step, self._pattern(leader))
            if pattern and any(each.block is step.block for each in pattern.steps()):
                known.add(step.block)
                yield pattern

    def _sound_steps(self, finished: Sequence[Trial]) -> list[str]:
        """Without the plugins that only failed trials have had, since one may take its process with it."""
        failed = self._plugins(trial for trial in self._trials if trial.state == "failed")
        unsound = {step.block for step in failed} - {step.block for step in self._plugins(finished)}
        return [str(step) for step in self._ledger.definition.steps if step.block not in unsound]

    def any_new(self, turn: int) -> str | None:
        """A random pattern, and further random edits for as long as it has been tried."""
        tried = {trial.pattern for trial in self._trials}
        generator = random.Random(f"{self._study.seed} {turn}")
        editor, pattern = Editor(self._space, self._study.budget, generator.random()), None
        for attempt in range(_ATTEMPTS):
            editor.spending *= attempt < _ATTEMPTS // 20
            if pattern is None or attempt % 20 == 0:
                pattern = editor.drawn() or (self._space.leanest() if attempt > 10 else None)
            else:
                pattern = editor.edited(pattern) or pattern
            is_plain = self._study.sampler == "random" and generator.random() < 0.7
            if pattern and str(pattern) not in tried and not is_plain:
                return str(pattern)
        return None


def _texts(patterns: Iterable[Pattern | None]) -> list[str]:
    return list(dict.fromkeys(str(pattern) for pattern in patterns if pattern))
