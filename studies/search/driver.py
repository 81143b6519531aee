"""The search loop. This process alone writes to Optuna, MLflow and the workspace."""

import math
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from duidd.core.pattern import parse_pattern
from duidd.core.progress import log, progress
from duidd.core.weights import Weights
from duidd.registry.discovery import installed
from duidd.studies.bench import Bench
from duidd.studies.cluster import Workers, run_all
from duidd.studies.results import Performance, performance, read_performance
from duidd.studies.search import evaluation
from duidd.studies.search.budgets import thinned_front
from duidd.studies.search.evaluation import Outcome, Task
from duidd.studies.search.features import distance, features_of
from duidd.studies.search.records import Trial, ranked, rival
from duidd.studies.search.sampler import PatternSampler
from duidd.studies.search.settings import Study
from duidd.studies.search.space import Space
from duidd.studies.search.storage import Ledger
from duidd.studies.tracking import Run, Tracker

_MOST_ATTEMPTS = 4
_FINALISTS = {"best": 3, "pareto": 10}


@dataclass
class Driver:
    bench: Bench
    study: Study
    space: Space
    sampler: PatternSampler
    ledger: Ledger
    workers: Workers | None
    tracker: Tracker
    parent: Run
    command: str

    @property
    def trials(self) -> list[Trial]:
        return list(self.ledger.trials.values())

    def explore(self, seeds: list[str]) -> None:
        finished = sum(trial.state != "running" for trial in self.trials)
        if self.trials:
            log.info("resuming after %d finished trials", finished)
        self._active: dict[str, Trial] = {}
        try:
            with progress("trials", self.study.trials, finished) as advance:
                for task, outcome in run_all(
                    self.bench, self.workers, evaluation.try_pattern, self._tasks(seeds), lost=_lost
                ):
                    self._record(self._active[task.pattern], outcome)
                    del self._active[task.pattern]
                    advance(1)
        except BaseException:
            for trial in self._active.values():
                Run(self.tracker, trial.run_id).end("KILLED")
                if self.ledger.trials[trial.number].state == "running":
                    self.ledger.attempt(trial.number, -1)  # it was stopped; it did not crash
            raise

    def _tasks(self, seeds: list[str]) -> Iterator[Task]:
        """Asked for one at a time, so each builds on all that has finished."""
        deadline = time.monotonic() + (self.study.timeout or math.inf)
        for trial in [trial for trial in self.trials if trial.state == "running"]:
            yield from self._start(trial)
        while len(self.trials) < self.study.trials and (time.monotonic() < deadline or not self.trials):
            tried = {trial.pattern for trial in self.trials}
            if pattern := next((seed for seed in seeds if seed not in tried), None):
                candidate = self.space.candidate(parse_pattern(pattern, installed()))
            elif candidate := self.sampler.propose(self.trials):
                pattern = str(self.space.pattern(candidate))
            else:
                log.info("all %d patterns within the budget have been tried", len(tried))
                return
            record = Trial(0, pattern, "running", None, **asdict(self.bench.receiver(pattern).cost()))
            yield from self._start(self.ledger.begin(candidate, record))

    def _start(self, trial: Trial) -> Iterator[Task]:
        run = self.tracker.start(f"trial {trial.number}", "search", self.parent, resume=trial.run_id)
        trial = self.ledger.update(replace(trial, run_id=run.id))
        if self.ledger.attempt(trial.number) > _MOST_ATTEMPTS:
            self._record(trial, Outcome("failed", "the process died during this trial, again and again"))
            return
        self._active[trial.pattern] = trial
        finished = [each for each in self.trials if each.state == "complete" and each.weights]
        own = features_of(trial)
        nearest = min(finished, key=lambda each: distance(own, features_of(each)), default=None)
        donor = Weights.load(Path(nearest.weights)) if nearest and nearest.weights else None
        guess = nearest.ebno_at_target if nearest else None
        yield Task(
            self.study, trial.pattern, donor, guess or 0, rival(finished, trial, self.study.mode == "pareto")
        )

    def _record(self, trial: Trial, outcome: Outcome) -> None:
        """Optuna is told last, so a kill in between repeats the trial and leaves no half of it."""
        receiver, run = self.bench.receiver(trial.pattern), Run(self.tracker, trial.run_id)
        run.receiver(self.bench, receiver)
        run.settings({"trial": trial.number})
        if outcome.values is not None:
            weights = self.bench.weights(
                receiver, outcome.values, steps=outcome.trained.steps if outcome.trained else 0
            )
            weights.save(self.ledger.weights_path(trial.number))
            run.weights(weights)
        if outcome.trained:
            run.training(outcome.trained, evaluation.recipe_for(self.study.steps), self.study.seed, every=10)
        run.performance(performance("", receiver, True, outcome.threshold, []))
        run.tag("state", outcome.state)
        run.tag("note", outcome.note)
        run.end("FAILED" if outcome.state == "failed" else "FINISHED")
        figure = outcome.threshold.value if outcome.threshold else None
        self.ledger.update(
            replace(
                trial, state=outcome.state, ebno_at_target=figure, seconds=outcome.seconds, note=outcome.note
            )
        )
        shown = "" if figure is None else f"{figure:+.2f} dB"
        log.info(
            "trial %d %s %s  %s%s",
            trial.number,
            outcome.state,
            shown,
            trial.pattern,
            outcome.note and f"  ({outcome.note})",
        )

    def _choose_finalists(self) -> list[Trial]:
        complete = ranked(trial for trial in self.trials if trial.state == "complete" and trial.weights)
        count = self.study.finalists or _FINALISTS[self.study.mode]
        return complete[:count] if self.study.mode == "best" else thinned_front(complete, count)

    def conclude(self) -> list[Performance]:
        """The finalists' figures on fresh frames, best first. Those of an earlier run are kept."""
        effort = {"steps": self.study.final_steps, "frames": self.study.reporting_frames}
        chosen = {trial.pattern: trial for trial in self._choose_finalists()}
        paths = {
            pattern: self.ledger.weights_path(trial.number, final=True) for pattern, trial in chosen.items()
        }

        def stored(pattern: str) -> Performance | None:
            origin = Weights.load(paths[pattern]).origin if paths[pattern].exists() else {}
            return read_performance(origin["result"]) if effort.items() <= origin.items() else None

        tasks = [
            Task(self.study, pattern, Weights.load(Path(trial.weights or "")), trial.ebno_at_target or 0)
            for pattern, trial in chosen.items()
            if not stored(pattern)
        ]
        for task, result in run_all(self.bench, self.workers, evaluation.try_finalist, tasks, lost=str):
            if isinstance(result, str):
                log.warning("the finalist '%s' failed: %s", task.pattern, result)
                continue
            measured, values = result
            receiver, trial = self.bench.receiver(task.pattern), chosen[task.pattern]
            measured = replace(measured, label=f"trial {trial.number}")
            origin = {
                "command": self.command,
                "target_bler": self.study.target_bler,
                "result": asdict(measured),
            }
            weights = self.bench.weights(receiver, values, **effort, **origin)
            weights.save(paths[task.pattern])
            Run(self.tracker, trial.run_id).finalist(weights, measured)
            log.info("finalist %s dB  %s", measured.threshold, task.pattern)
        return ranked(
            replace(found, weights=str(paths[pattern])) for pattern in chosen if (found := stored(pattern))
        )


def _lost(error: Exception) -> Outcome:
    return Outcome("failed", f"its workers died: {error}")
