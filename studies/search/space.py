"""The patterns that a search may try: which steps may stand where, with which options, and at what cost."""

import contextlib
import functools
import itertools
import random
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from duidd.core.graph.costs import ReceiverCost
from duidd.core.interfaces.block import is_plugin
from duidd.core.interfaces.catalog import STEP_KINDS
from duidd.core.interfaces.detector import DetectorWords
from duidd.core.interfaces.step import Step
from duidd.core.patterns.pattern import DEFAULT_EXCHANGE, Pattern, StageSpec, StepSpec, resolve
from duidd.core.patterns.syntax import Word
from duidd.core.support import limits
from duidd.core.support.errors import InputError
from duidd.registry.discovery import installed
from duidd.studies.search.budget import MEAN
from duidd.studies.search.offers import named_words, offered_steps, typed_choices
from duidd.studies.search.settings import Study
from duidd.studies.setup.bench import Bench

COUNT = ":"  # the key of a step's `:N` among its settings
_REFINED = ("impairment", "distortion", "noise", "channel")  # in the order in which refiners stand


def settings(step: StepSpec) -> dict[str, Any]:
    words = vars(step.words) if step.block.kind == "detector" else {}
    return words | vars(step.options) | {COUNT: step.iterations}


def count_of(stage: StageSpec) -> int:
    return (stage.decoder.iterations or 1) if stage.decoder else 0


def same_but_for_count(one: StepSpec | None, other: StepSpec | None) -> bool:
    return bool(one and other and (one.block, one.options) == (other.block, other.options))


class Space:
    """`steps` has each block with every combination of the options that it declares as searchable."""

    def __init__(self, study: Study, bench: Bench, steps: Sequence[StepSpec] | None = None) -> None:
        self.study, self.bench = study, bench
        distinct = sorted({str(step): step for step in steps or offered_steps(study, bench)}.items())
        self.steps = {kind: [step for _, step in distinct if step.block.kind == kind] for kind in STEP_KINDS}
        self.schedulers = [
            step if getattr(step.block, "takes_turns", True) else None for step in self.steps["scheduler"]
        ] or [None]
        self._variants: dict[type[Step], list[StepSpec]] = {}
        for _, step in distinct:
            self._variants.setdefault(step.block, []).append(step)
        self._fixed: dict[type[Step], list[dict[str, Any]]] = {}  # the settings that the study wrote
        for word in named_words(study):
            written = settings(step := resolve(word, installed()))
            keys = [*word.options, *[COUNT] * bool(word.iterations)]
            self._fixed.setdefault(step.block, []).append({key: written[key] for key in keys})
        self._costs: dict[str, ReceiverCost | None] = {}
        self.choices = functools.cache(self._choices)

    # Steps

    def any_step(self, kind: str, generator: random.Random) -> StepSpec:
        """Each block is as likely, however many options it has. A detector's word lengths come later."""
        blocks = [block for block in self._variants if block.kind == kind]
        variants = self._variants[generator.choice(blocks)]
        return generator.choice([each for each in variants if each.words == DetectorWords()] or variants)

    def _declared(self, block: type[Step]) -> dict[str, list[Any]]:
        rows = list(map(settings, self._variants.get(block, ())))
        keys = [key for key in rows[0] if any(row[key] != rows[0][key] for row in rows)] if rows else []
        return {key: list({repr(row[key]): row[key] for row in rows}.values()) for key in keys}

    def _choices(self, block: type[Step]) -> dict[str, list[Any]]:
        """The values of each setting that is searched."""
        return {key: values for key, values in typed_choices(block).items() if values} | self._declared(block)

    def admits(self, step: StepSpec) -> bool:
        """Whether its block is offered, and it keeps what the study wrote for that block."""
        own, ways = settings(step) if step.block in self._fixed else {}, self._fixed.get(step.block, [{}])
        return step.block in self._variants and any(each.items() <= own.items() for each in ways)

    def changed(self, step: StepSpec, changes: Mapping[str, Any]) -> StepSpec | None:
        """None if the block or the study refuses them. A change to None restores the default."""
        given = step.words.model_dump(exclude_defaults=True) | step.options.model_dump(exclude_defaults=True)
        given = {
            key: value for key, value in (given | {**changes}).items() if changes.get(key, 0) is not None
        }
        with contextlib.suppress(InputError):
            new = resolve(Word(step.block.name, given.pop(COUNT, step.iterations), given, 0), installed())
            return new if self.admits(new) else None
        return None

    def with_setting(self, step: StepSpec, key: str, value: Any, generator: random.Random) -> StepSpec:
        """Where options exclude each other, as few others as possible change too."""
        if (new := self.changed(step, {key: value})) and settings(new)[key] == value:
            return new
        own, keys = settings(step), self._declared(step.block)
        alike = [each for each in self._variants.get(step.block, ()) if settings(each)[key] == value]
        if key not in keys or not alike:
            return step
        generator.shuffle(alike)
        nearest = min(alike, key=lambda each: sum(settings(each)[name] != own[name] for name in keys))
        return self.changed(step, {name: settings(nearest)[name] for name in keys}) or self.like(
            nearest, step
        )

    @staticmethod
    def like(step: StepSpec, earlier: StepSpec | None) -> StepSpec:
        """`step`, in the place of an `earlier` one: a decoder takes over its iterations."""
        inherits = step.block.kind == "decoder" and step.iterations and earlier and earlier.iterations
        return replace(step, iterations=earlier.iterations) if inherits and earlier else step

    # Patterns

    def with_count(self, stage: StageSpec, count: int) -> StageSpec:
        """With its decoder's `:N` as near to `count` as the study allows."""
        count = min(max(count, self.study.min_iterations), limits.STEP_ITERATIONS)
        if not count:
            return replace(stage, decoder=None)
        decoder = stage.decoder or self.steps["decoder"][0]
        return replace(stage, decoder=replace(decoder, iterations=decoder.iterations and count))

    def pattern(self, stages: Sequence[StageSpec], generator: random.Random) -> Pattern:
        """The nearest pattern of this space: no step stands where it cannot, or only repeats another."""

        def offered(step: StepSpec | None, kind: str) -> StepSpec | None:
            return step if not step or self.admits(step) else self.like(self.any_step(kind, generator), step)

        done: list[StageSpec] = []
        for place, stage in enumerate(stages):
            decoder, number = offered(stage.decoder, "decoder"), len(done) + 1
            if done and not stage.detector:
                if decoder and (not done[-1].decoder or same_but_for_count(decoder, done[-1].decoder)):
                    total = count_of(done[-1]) + count_of(stage)
                    done[-1] = self.with_count(replace(done[-1], decoder=decoder), total)
                elif decoder:
                    done.append(StageSpec(decoder=decoder, scheduler=done[-1].scheduler))
                continue
            scheduler = stage.scheduler if stage.scheduler in self.schedulers else self.schedulers[0]
            exchange = offered(stage.exchange, "exchange") or self._plain_exchange
            refiners = {
                getattr(each.block, "estimates", ""): each
                for each in stage.refiners
                if self.admits(each) and each.block.worth_searching(number)
            }
            wishes = [each.detector for each in (stage, *stages[place + 1 :], *reversed(done))]
            detector = self._detector(wishes, max(number, 2 * bool(scheduler)), generator)
            chain = tuple(refiners[key] for key in _REFINED if key in refiners)
            done.append(
                StageSpec(exchange if done or scheduler else None, detector, decoder, chain, scheduler)
            )
        if not done[-1].decoder:
            done[-1] = self.with_count(done[-1], 1)
        return Pattern(tuple(done))

    @functools.cached_property
    def _plain_exchange(self) -> StepSpec:
        return min(self.steps["exchange"], key=lambda step: str(step) != DEFAULT_EXCHANGE)

    def _detector(self, wishes: list[StepSpec | None], stage: int, generator: random.Random) -> StepSpec:
        """The first wish that suits the stage. Without a prior, most detectors repeat one that takes none."""
        offered = self.steps["detector"]
        own, *others = (step if step and self.admits(step) else None for step in wishes)
        if own and own.block.worth_searching(stage):
            return own
        plain = [step for step in offered if step.words == offered[0].words]
        openers = [step for step in plain if not step.block.worth_searching(2)]
        ranked = filter(None, [*openers, *others, *generator.sample(plain, len(plain))])
        return next((step for step in ranked if step.block.worth_searching(stage)), own or offered[0])

    def cost(self, pattern: Pattern) -> ReceiverCost | None:
        """None for a pattern that cannot be built."""
        if (text := str(pattern)) not in self._costs:
            self._costs[text] = None
            with contextlib.suppress(InputError):
                if len(text) <= limits.PATTERN_CHARACTERS and len(text.split()) <= limits.PATTERN_STEPS:
                    self._costs[text] = self.bench.cost(pattern)
        return self._costs[text]

    def leanest(self) -> Pattern:
        """A single short stage that fits the budget. If there is none, no pattern fits."""
        budget, over = self.study.budget, []
        parts = itertools.product(self.steps["decoder"], self.schedulers, self.steps["detector"])
        for decoder, scheduler, detector in parts:
            stage = self.with_count(StageSpec(None, detector, decoder, (), scheduler), 1)
            if (cost := self.cost(pattern := self.pattern([stage], random.Random(0)))) is None:
                continue
            least = {key: getattr(cost, key) for key in budget.shares(cost)}
            if MEAN in budget:
                least[MEAN] = self._unavoidable(pattern)
            if (share := max(least[key] / max(budget[key], 1e-9) for key in least)) <= 1:
                return pattern
            over.append((share, cost.operations, len(str(pattern)), str(pattern), least))
        if not over:
            self.bench.cost(pattern)  # which says why none can be built
        *_, text, least = min(over, key=lambda each: each[:4])
        needs = ", ".join(f"{key} {'≥' if key == MEAN else '='} {count:,}" for key, count in least.items())
        raise InputError(f"no pattern fits the budget ({budget}); the cheapest is '{text}', with {needs}")

    def _unavoidable(self, pattern: Pattern) -> int:
        """Early exit saves nothing of a single short stage, but a plugin may report less work."""
        if any(getattr(step.block, "adapts_work", False) for step in pattern.steps()):
            return 0
        (stage,), cost = pattern.stages, self.bench.cost(pattern)
        is_exact = stage.decoder and not is_plugin(stage.decoder.block) and count_of(stage) == 1
        return cost.operations - (0 if is_exact else cost.decoder_operations)
