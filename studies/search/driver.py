"""The search loop. This process alone writes to Optuna, MLflow and the workspace."""

import itertools
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from duidd.core.patterns.syntax import short_form
from duidd.core.support.progress import log, progress
from duidd.core.support.provenance import digest
from duidd.studies.search import evaluation
from duidd.studies.search.budget import MEAN
from duidd.studies.search.climb import Climb, Found, climb
from duidd.studies.search.evaluation import Outcome, Task
from duidd.studies.search.front import thinned_front
from duidd.studies.search.ledger import Ledger
from duidd.studies.search.records import Trial, no_dearer, pareto_front, ranked, score
from duidd.studies.search.sampler import Sampler
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.cluster import Workers, run_all
from duidd.studies.simulation.results import Performance, read_performance
from duidd.studies.tracking.runs import RANKING, Run, Tracker

_MOST_ATTEMPTS = 4
_FINALISTS = {"best": 3, "pareto": 10}


class Driver:
    def __init__(
        self, ledger: Ledger, workers: Workers | None, tracker: Tracker, parent: Run, command: str
    ) -> None:
        self.ledger, self.workers, self.tracker, self.parent = ledger, workers, tracker, parent
        self.bench, self.study, self.command = ledger.definition.bench, ledger.definition.study, command
        self.sampler = Sampler(ledger)
        self._active: dict[str, Trial] = {}  # by pattern
        self._found: list[Sequence[str]] = []  # for each trial to come, its patterns in order of preference
        self._climbing, self._faults = 0, set[str]()

    @property
    def trials(self) -> list[Trial]:
        return list(self.ledger.trials.values())

    def explore(self, seeds: list[str]) -> None:
        finished = sum(trial.state != "running" for trial in self.trials)
        if self.trials:
            log.info("resuming after %d finished trials", finished + len(self.ledger.stale))
        if stale := self.ledger.stale.values():
            reason = "the code, a library or the data that measured them has changed"
            if any(trial.state == "complete" and not trial.weights for trial in stale):
                reason = f"their weights are not in this workspace, or {reason}"
            log.warning("%d trials are measured again: %s", len(stale), reason)
        deadline = time.monotonic() + (self.study.timeout or math.inf)
        tasks = itertools.chain(self._unfinished(), self._new_tasks(seeds, deadline))
        try:
            with progress("trials", self.study.trials, finished) as advance:
                while True:
                    for task, outcome in run_all(self.bench, self.workers, _work, tasks, lost=_lost):
                        if isinstance(task, Climb):
                            self._note(outcome if isinstance(outcome, Found) else Found((), [outcome.note]))
                        else:
                            self._record(self._active[task.pattern], outcome)
                            del self._active[task.pattern]
                            advance(1)
                    if not self._found:  # by the last climbs, which ended after the tasks had run out
                        break
                    tasks = itertools.chain(self._new_tasks(seeds, deadline))
        except BaseException:
            for trial in self._active.values():
                run = Run(self.tracker, trial.run_id)
                run.tag("state", "stopped")
                run.end("KILLED")
                if self.ledger.trials[trial.number].state == "running":
                    self.ledger.attempt(trial.number, -1)  # it was stopped; it did not crash
            raise

    def _note(self, found: Found) -> None:
        self._found.append(found.patterns)
        self._climbing -= 1
        for fault in sorted({*found.faults} - self._faults):
            log.warning("patterns are left out of the races, since they fail: %s", fault)
            self._faults.add(fault)

    def _unfinished(self) -> Iterator[Task]:
        promising = [trial.number for trial in ranked(self.ledger.stale.values())]  # first, to prune others
        for number in dict.fromkeys([*promising, *self.ledger.trials]):
            if self.ledger.trials[number].state == "running":
                yield from self._start(self.ledger.trials[number])

    def _new_tasks(self, seeds: list[str], deadline: float) -> Iterator[Task | Climb]:
        """Asked for one at a time, so each builds on all that has finished. A climb leads to one trial."""
        while True:
            tried, left = {trial.pattern for trial in self.trials}, deadline - time.monotonic()
            turn = len(tried) + self._climbing
            if self._found:
                choices = self._found.pop(0)
            elif turn >= self.study.trials or (left <= 0 and tried):
                return
            elif not (choices := [seed for seed in seeds if seed not in tried]):
                if isinstance(proposal := self.sampler.propose(turn, left), Climb):
                    self._climbing += 1
                    yield proposal
                    continue
                choices = proposal
            pattern = next((each for each in choices if each not in tried), None) or self.sampler.any_new(
                turn
            )
            if pattern is None:
                log.info("no pattern within the budget is left to try, after %d", len(tried))
                return
            number = max(self.ledger.trials, default=-1) + 1
            cost = self.bench.cost(self.bench.receiver(pattern).pattern)
            yield from self._start(Trial(number, pattern, "running", None, **asdict(cost)))

    def _start(self, trial: Trial) -> Iterator[Task]:
        receiver, earlier = self.bench.receiver(trial.pattern), self.ledger.stale.get(trial.number)
        trial = self.ledger.begin(trial)
        if earlier:  # its run cannot change its parameters
            Run(self.tracker, earlier.run_id).tag("state", "superseded")
        name = f"trial {trial.number}: {short_form(trial.pattern)}"
        run = self.tracker.start(name, "search", self.parent, resume=None if earlier else trial.run_id)
        run.tag("study", self.ledger.study.study_name)
        trial = self.ledger.update(replace(trial, run_id=run.id))
        if self.ledger.attempt(trial.number) > _MOST_ATTEMPTS:
            self._record(trial, Outcome("failed", "the process died during this trial, again and again"))
            return
        if not self.study.budget.allows(self.bench.cost(receiver.pattern)):
            self._record(trial, Outcome("pruned", "its cost is now over the budget"))
            return
        self._active[trial.pattern] = trial
        complete = ranked(each for each in self.trials if each.state == "complete")
        costs = [key for key in self.study.objectives if key != MEAN and self.study.mode == "pareto"]
        rivals = pareto_front((each for each in complete if no_dearer(each, trial, costs)), [MEAN])
        own = earlier and self.ledger.weights(earlier)
        guess = next((score(each) for each in ranked([earlier] if earlier else []) + rivals + complete), 0)
        trained = bool(own and earlier and earlier.state == "complete")
        baseline = self.ledger.baseline.ranking if self.ledger.baseline else ()
        yield Task(self.study, trial.pattern, own or self.sampler.donor(), guess, rivals, trained, baseline)

    def _record(self, trial: Trial, outcome: Outcome) -> None:
        """Optuna is told last, so a kill in between repeats the trial and leaves no half of it."""
        receiver, run = self.bench.receiver(trial.pattern), Run(self.tracker, trial.run_id)
        run.receiver(self.bench, receiver)
        run.settings({"trial": trial.number, "target_bler": self.study.target_bler})
        if outcome.values is not None:
            earlier = self.ledger.weights(trial)
            steps = earlier.origin.get("steps", 0) if earlier else 0
            origin = {"steps": outcome.trained.steps if outcome.trained else steps}
            weights = self.bench.weights(
                receiver, outcome.values, **origin, **self.ledger.marks(trial.number)
            )
            weights.save(self.ledger.weights_path(trial.number))
            run.weights(weights, RANKING)
        if outcome.trained:
            run.losses(outcome.trained, RANKING)
        shown = ""
        if look := outcome.look:
            run.threshold(look, RANKING)
            trial = trial.ranked_by(look)
            shown = f"{look.level:+.2f} dB" + (f", gain {look.gain_db:+.2f} dB" if look.gain else "")
        run.tag("state", outcome.state)
        run.tag("note", outcome.note)
        run.end("FAILED" if outcome.state == "failed" else "FINISHED")
        trial = replace(trial, state=outcome.state, note=outcome.note, seconds=outcome.seconds, run_id=run.id)
        self.ledger.update(trial)
        note = outcome.note and f"  ({outcome.note})"
        log.info("trial %d %s %s  %s%s", trial.number, trial.state, shown, short_form(trial.pattern), note)

    def _choose_finalists(self, most_work: float) -> list[Trial]:
        usable = (each for each in self.trials if each.weights and (each.mean_operations or 0) < most_work)
        complete = ranked(trial for trial in usable if trial.state == "complete")
        count = self.study.finalists or _FINALISTS[self.study.mode]
        if self.study.mode == "best":
            return sorted(complete, key=lambda trial: trial.standing(len(self.ledger.trials)))[:count]
        return thinned_front(complete, count, self.study.objectives)

    def conclude(self) -> list[Performance]:
        """The finalists' figures on fresh frames, best first.

        Mean operations are measured again too. If they are then over the budget, cheaper trials move up.
        """
        most_work, within = math.inf, dict[str, Performance]()
        while True:
            chosen = {trial.pattern: trial for trial in self._choose_finalists(most_work)}
            results = self._measure(chosen)
            within |= {each.pattern: each for each in results if self.study.budget.allows(each)}
            if not (over := [each.pattern for each in results if each.pattern not in within]):
                self._mark_winner(results := ranked(within.values()))
                return results
            for pattern in over:
                log.warning(
                    "the finalist '%s' is left out: its mean operations are now over the budget", pattern
                )
            most_work = min(chosen[pattern].mean_operations or 0 for pattern in over)

    def _mark_winner(self, results: list[Performance]) -> None:
        """An earlier winner becomes a finalist again when a study goes on."""
        for trial in self.trials:
            if self.ledger.weights_path(trial.number, final=True).exists():
                has_won = bool(results) and trial.pattern == results[0].pattern
                Run(self.tracker, trial.run_id).tag("state", "winner" if has_won else "finalist")

    def _measure(self, chosen: Mapping[str, Trial]) -> list[Performance]:
        """Results of an earlier run are kept while they hold."""
        tasks = [self._final_task(trial) for trial in chosen.values() if not self._final_result(trial)]
        if len(tasks) < len(chosen):
            log.info("reusing %d finalists' results, from the same code and data", len(chosen) - len(tasks))
        for task, result in run_all(self.bench, self.workers, evaluation.try_finalist, tasks, lost=str):
            if isinstance(result, str):
                log.warning("the finalist '%s' failed: %s", task.pattern, result)
                continue
            (measured, values, trained), trial = result, chosen[task.pattern]
            receiver = self.bench.receiver(task.pattern)
            measured = replace(measured, label=f"trial {trial.number}")
            origin = self._final_marks(trial) | {
                "command": self.command,
                "target_bler": self.study.target_bler,
            }
            weights = self.bench.weights(receiver, values, **origin, result=asdict(measured))
            weights.save(self.ledger.weights_path(trial.number, final=True))
            run = Run(self.tracker, trial.run_id)
            if trained:
                run.training(trained)
            run.weights(weights)
            run.performance(measured, self.study.target_bler)
            log.info("finalist %s dB  %s", measured.threshold, short_form(task.pattern))
        return ranked(filter(None, map(self._final_result, chosen.values())))

    def _final_marks(self, trial: Trial) -> dict[str, Any]:
        effort = {"steps": self.study.final_steps, "frames": self.study.reporting_frames}
        stamp = self.bench.stamp(self.bench.receiver(trial.pattern))
        stamp = digest([stamp, self.ledger.baseline.reported]) if self.ledger.baseline else stamp
        return effort | self.ledger.marks(trial.number) | {"stamp": stamp}

    def _final_result(self, trial: Trial) -> Performance | None:
        stored = self.ledger.weights(trial, final=True)
        if stored is None or not self._final_marks(trial).items() <= stored.origin.items():
            return None
        return replace(
            read_performance(stored.origin["result"]), pattern=trial.pattern, weights=stored.source
        )

    def _final_task(self, trial: Trial) -> Task:
        """Weights that have had their long training are only measured again."""
        stored = self.ledger.weights(trial, final=True)
        trained = stored is not None and stored.origin.get("steps") == self.study.final_steps
        donor = stored if trained else self.ledger.weights(trial)
        baseline = self.ledger.baseline.reported if self.ledger.baseline else ()
        return Task(self.study, trial.pattern, donor, score(trial), (), trained, baseline)


def _work(bench: Bench, task: Task | Climb) -> Outcome | Found:
    return climb(bench, task) if isinstance(task, Climb) else evaluation.try_pattern(bench, task)


def _lost(error: Exception) -> Outcome:
    return Outcome("failed", f"its workers died: {error}")
