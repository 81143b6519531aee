"""A pattern: steps with their plugins and options, grouped into stages."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

from duidd.core.interfaces.catalog import STEP_KINDS, Catalog, Defaults
from duidd.core.interfaces.detector import DetectorWords
from duidd.core.interfaces.step import Step
from duidd.core.patterns.syntax import Word, mistake, read_words
from duidd.core.support.errors import InputError
from duidd.core.support.options import Options, validate

DEFAULT_EXCHANGE, DEFAULT_SCHEDULER = "linear", "parallel"
AnyStep = TypeVar("AnyStep")


def _spell(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) or value is None else str(value)


@dataclass(frozen=True)
class StepSpec:
    block: type[Step]
    options: Options
    iterations: int | None
    words: DetectorWords = DetectorWords()  # noqa: RUF009  (it is frozen)

    def __str__(self) -> str:
        changed = self.options.model_dump(mode="json", exclude_defaults=True)
        changed |= self.words.model_dump(exclude_defaults=True)
        return str(Word(self.block.name, self.iterations, {key: _spell(changed[key]) for key in changed}, 0))


def by_role(
    scheduler: AnyStep | None,
    exchange: AnyStep | None,
    refiners: Sequence[AnyStep],
    detector: AnyStep | None,
    decoder: AnyStep | None,
) -> dict[str, AnyStep]:
    """A stage's steps in their order. A lone refiner is `refiner`; several are `refiner1` and so on."""
    numbered = {f"refiner{number}": each for number, each in enumerate(refiners, 1)}
    named = {"refiner": refiners[0]} if len(refiners) == 1 else numbered
    roles = {"scheduler": scheduler, "exchange": exchange, **named, "detector": detector, "decoder": decoder}
    return {role: step for role, step in roles.items() if step}


@dataclass(frozen=True)
class StageSpec:
    exchange: StepSpec | None = None
    detector: StepSpec | None = None
    decoder: StepSpec | None = None
    refiners: tuple[StepSpec, ...] = ()
    scheduler: StepSpec | None = None  # the one that holds here; None for all users at once

    @property
    def roles(self) -> dict[str, StepSpec]:
        return by_role(self.scheduler, self.exchange, self.refiners, self.detector, self.decoder)

    def steps(self) -> list[StepSpec]:
        return list(self.roles.values())


@dataclass(frozen=True)
class Pattern:
    """`str` gives the canonical spelling: repeats written out, defaults left out, options as declared."""

    stages: tuple[StageSpec, ...]

    def steps(self) -> list[StepSpec]:
        return [step for stage in self.stages for step in stage.steps()]

    def __str__(self) -> str:
        words, scheduler = [], None
        for stage in self.stages:
            if stage.scheduler != scheduler:
                scheduler = stage.scheduler
                words.append(str(scheduler or DEFAULT_SCHEDULER))
            words += [str(step) for step in stage.steps() if step is not stage.scheduler]
        return " ".join(word for word in words if word != DEFAULT_EXCHANGE)


def defaults_of(steps: Iterable[StepSpec]) -> Defaults:
    """What the canonical spelling leaves out. Stored beside it, it outlives a change of a default."""
    found: dict[str, dict[str, Any]] = {}
    for step in steps:
        spelled = step.options.model_dump(exclude_defaults=True)
        left_out = step.options.model_dump(mode="json", exclude=set(spelled))
        found.setdefault(step.block.name, {}).update(left_out)
    return {name: options for name, options in found.items() if options}


def resolve(word: Word, catalog: Catalog, defaults: Defaults | None = None) -> StepSpec:
    block = cast(type[Step], catalog.find(word.name, STEP_KINDS))
    if word.iterations is not None and block.default_iterations is None:
        raise InputError(f"'{block.name}' takes no iteration count")
    stored = (defaults or {}).get(block.name, {})
    kept = {key: value for key, value in stored.items() if key in block.Options.model_fields}
    own, where = kept | word.options, f"'{block.name}'"
    common = set(DetectorWords.model_fields if block.kind == "detector" else ()) - set(
        block.Options.model_fields
    )
    words = {key: own.pop(key) for key in word.options if key in common}
    options = validate(block.Options, own, where, elsewhere=((key, f"'{key}'") for key in common))
    iterations = word.iterations or block.iterations_for(options)
    return StepSpec(block, options, iterations, validate(DetectorWords, words, where))


def _append(stages: list[StageSpec], waiting: list[StepSpec], step: StepSpec, catalog: Catalog) -> None:
    """`waiting` holds the steps that were written before the next detector."""
    kind, scheduler = step.block.kind, stages[-1].scheduler if stages else None
    in_the_way = [each for each in waiting if kind == "decoder" or each.block.kind == kind != "refiner"]
    if in_the_way:
        raise InputError(f"a detector must follow the {in_the_way[-1].block.kind} '{in_the_way[-1]}'")
    if kind == "decoder":
        if not stages:
            raise InputError(f"a pattern opens with a detector, not with the decoder '{step.block.name}'")
        stages.append(StageSpec(scheduler=scheduler) if stages[-1].decoder else stages.pop())
        stages[-1] = replace(stages[-1], decoder=step)
    elif kind == "detector":
        stages.append(_open_stage(step, waiting, scheduler, not stages, catalog))
        waiting.clear()
    else:
        waiting.append(step)


def _open_stage(
    detector: StepSpec, before: list[StepSpec], scheduler: StepSpec | None, first: bool, catalog: Catalog
) -> StageSpec:
    """`scheduler` is that of the stage before, which holds unless another is among the steps `before`."""
    by_kind = {step.block.kind: step for step in before}
    scheduler, exchange = by_kind.get("scheduler", scheduler), by_kind.get("exchange")
    if scheduler and not getattr(scheduler.block, "takes_turns", True):
        scheduler = None
    if scheduler or not first:  # users in turn hear of one another even in the first stage
        exchange = exchange or resolve(Word(DEFAULT_EXCHANGE, None, {}, 0), catalog)
    elif exchange:
        raise InputError(f"a pattern opens with a detector, not with the exchange '{exchange.block.name}'")
    refiners = tuple(step for step in before if step.block.kind == "refiner")
    return StageSpec(exchange, detector, None, refiners, scheduler)


def parse_pattern(text: str, catalog: Catalog, defaults: Defaults | None = None) -> Pattern:
    """`defaults` are those under which a stored pattern was written."""
    stages: list[StageSpec] = []
    words, waiting = read_words(text), list[StepSpec]()
    for word in words:
        try:
            _append(stages, waiting, resolve(word, catalog, defaults), catalog)
        except InputError as error:
            raise mistake(text, word.column, str(error)) from None
    if waiting or not stages[-1].decoder:
        raise mistake(text, words[-1].column, "a pattern ends with a decoder")
    return Pattern(tuple(stages))
