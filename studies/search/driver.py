"""The search loop. This process alone writes to Optuna, MLflow and the workspace."""

import math
import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

from duidd.core.patterns.syntax import short_form
from duidd.core.support.progress import log, progress
from duidd.core.support.provenance import digest
from duidd.studies.search import evaluation
from duidd.studies.search.borrowing import borrow, by_nearness
from duidd.studies.search.budgets import thinned_front
from duidd.studies.search.evaluation import Outcome, Task
from duidd.studies.search.ledger import Ledger
from duidd.studies.search.records import Trial, ranked, rivals, score
from duidd.studies.search.sampler import PatternSampler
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
        self.sampler = PatternSampler(ledger.space, self.study)
        self._active: dict[str, Trial] = {}  # by pattern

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
        outcomes = run_all(self.bench, self.workers, evaluation.try_pattern, self._tasks(seeds), lost=_lost)
        try:
            with progress("trials", self.study.trials, finished) as advance:
                for task, outcome in outcomes:
                    self._record(self._active[task.pattern], outcome)
                    del self._active[task.pattern]
                    advance(1)
        except BaseException:
            for trial in self._active.values():
                run = Run(self.tracker, trial.run_id)
                run.tag("state", "stopped")
                run.end("KILLED")
                if self.ledger.trials[trial.number].state == "running":
                    self.ledger.attempt(trial.number, -1)  # it was stopped; it did not crash
            raise

    def _tasks(self, seeds: list[str]) -> Iterator[Task]:
        """Asked for one at a time, so each builds on all that has finished."""
        deadline = time.monotonic() + (self.study.timeout or math.inf)
        promising = [trial.number for trial in ranked(self.ledger.stale.values())]  # first, to prune others
        for number in dict.fromkeys([*promising, *self.ledger.trials]):
            if self.ledger.trials[number].state == "running":
                yield from self._start(self.ledger.trials[number])
        while len(self.trials) < self.study.trials and (time.monotonic() < deadline or not self.trials):
            tried = {trial.pattern for trial in self.trials}
            pattern = next((seed for seed in seeds if seed not in tried), None)
            if pattern is None and (candidate := self.sampler.propose(self.trials)):
                pattern = str(self.sampler.space.pattern(candidate))
            if pattern is None:
                log.info("all %d patterns within the budget have been tried", len(tried))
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
        finished = [each for each in self.trials if each.state == "complete" and each.weights]
        beaten = [
            each for each in self.trials if (each.state, each.note) == ("pruned", evaluation.AFTER_TRAINING)
        ]
        donors = [earlier] if earlier and earlier.weights else by_nearness(trial, finished + beaten)
        donor, inherits = borrow(self.bench, trial, donors, self.ledger.weights)
        guess = next((score(each) for each in donors if each.level is not None), 0)
        beat = rivals(finished, trial, self.study.objectives if self.study.mode == "pareto" else ())
        trained = earlier is not None and donors == [earlier] and earlier.state == "complete"
        baseline = self.ledger.baseline.ranking if self.ledger.baseline else ()
        yield Task(self.study, trial.pattern, donor, guess, beat, trained, baseline, inherits and not earlier)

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
            trial = trial.ranked_by(look, outcome.rough)
            shown = f"{look.level:+.2f} dB" + (f", gain {look.gain_db:+.2f} dB" if look.gain else "")
        run.tag("state", outcome.state)
        run.tag("note", outcome.note)
        run.end("FAILED" if outcome.state == "failed" else "FINISHED")
        trial = replace(trial, state=outcome.state, note=outcome.note, seconds=outcome.seconds, run_id=run.id)
        self.ledger.update(trial)
        note = outcome.note and f"  ({outcome.note})"
        log.info("trial %d %s %s  %s%s", trial.number, trial.state, shown, short_form(trial.pattern), note)

    def _choose_finalists(self, left_out: Collection[str]) -> list[Trial]:
        usable = (trial for trial in self.trials if trial.weights and trial.pattern not in left_out)
        complete = ranked(trial for trial in usable if trial.state == "complete")
        count = self.study.finalists or _FINALISTS[self.study.mode]
        if self.study.mode == "best":
            return complete[:count]
        return thinned_front(complete, count, self.study.objectives)

    def conclude(self) -> list[Performance]:
        """The finalists' figures on fresh frames, best first.

        Mean operations are measured again too. If they are then over the budget, the next trial moves up.
        """
        left_out: set[str] = set()
        while True:
            results = self._measure({trial.pattern: trial for trial in self._choose_finalists(left_out)})
            if not (over := {each.pattern for each in results if not self.study.budget.allows(each)}):
                self._mark_winner(results)
                return results
            for pattern in sorted(over):
                log.warning(
                    "the finalist '%s' is left out: its mean operations are now over the budget", pattern
                )
            left_out |= over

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


def _lost(error: Exception) -> Outcome:
    return Outcome("failed", f"its workers died: {error}")
