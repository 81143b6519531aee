"""The keys of a sweep that name an option of a step: [stageN.][STEP.]OPTION.

They change a pattern's words as they were typed. Its canonical spelling would have lost any option that
equals a default which follows from the swept one.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

from duidd.core.interfaces.catalog import STEP_KINDS
from duidd.core.interfaces.detector import DetectorWords
from duidd.core.interfaces.step import Step
from duidd.core.patterns.pattern import parse_pattern
from duidd.core.patterns.syntax import VALUE, Word, mistake, read_words, short_form
from duidd.core.scenario.reading import scenario_keys
from duidd.core.support.errors import InputError, shorten, unknown
from duidd.core.support.files.text import fold, plain
from duidd.core.support.progress import log
from duidd.registry.discovery import installed
from duidd.studies.comparison.sweep_axes import SCENARIO_KEYS

_COUNT = ":n"  # a step's iterations, as if they were an option
_COUNT_NAMES = ("iterations", _COUNT)
_KEY = re.compile(r"(?:stage(\d{1,9})\.)?(?:(\w+)(?:\.|(?=:n$)))?(\w+|:n)")


class _Step(NamedTuple):
    word: Word
    block: type[Step]
    stage: int  # in which it is written, counting from 1

    @property
    def fields(self) -> dict[str, Any]:
        common = DetectorWords.model_fields if self.block.kind == "detector" else {}
        return common | self.block.Options.model_fields

    @property
    def options(self) -> dict[str, str]:
        """By each name that a key may use. A plugin's own `iterations` wins."""
        counts = dict.fromkeys(_COUNT_NAMES, _COUNT) if self.block.default_iterations else {}
        return counts | {name: name for name in self.fields}


def _steps_of(pattern: str) -> list[_Step]:
    steps, stage, before = list[_Step](), 0, "decoder"
    for word in read_words(pattern):
        try:
            block = cast(type[Step], installed().find(word.name, STEP_KINDS))
        except InputError as error:
            raise mistake(pattern, word.column, str(error)) from None
        stage += before == "decoder" or (before == "detector" and block.kind != "decoder")
        steps.append(_Step(word, block, stage))
        before = block.kind
    return steps


def _reached_by(key: str, steps: Sequence[_Step]) -> dict[int, str]:
    """The option that `key` means, by the place of each step that it reaches."""
    if not (parts := _KEY.fullmatch(key)):
        raise InputError(
            f"over: {shorten(key)} is no key of a scenario; a step's option is written as ldpc.bits, "
            "or for one stage as stage2.ldpc.bits"
        )
    stage, name, option = parts.groups()
    staged = {place: step for place, step in enumerate(steps) if not stage or step.stage == int(stage)}
    if not staged:
        raise InputError(f"over: '{key}': the last stage is stage{max(step.stage for step in steps)}")
    meant = {at: step for at, step in staged.items() if name in (None, step.block.name, step.block.kind)}
    if not meant:
        known = {each for step in staged.values() for each in (step.block.name, step.block.kind)}
        what, keys = (f"step of stage {stage}", ()) if stage else ("step or table", SCENARIO_KEYS)
        raise InputError(f"over: '{key}': {unknown(what, name, [*known, *keys])}")
    reached = {at: step.options[option] for at, step in meant.items() if option in step.options}
    if not reached and option in _COUNT_NAMES:
        raise InputError(f"over: '{key}' reaches no step that takes an iteration count")
    if not reached:
        offered = {
            (each, step.block.name) for step in meant.values() for each in step.options.keys() - {_COUNT}
        }
        if stage or name:
            raise InputError(f"over: '{key}': {unknown('option', option, dict(offered))}")
        elsewhere = [(each, f"'{owner}.{each}'") for each, owner in sorted(offered)]
        raise InputError(
            f"over: {unknown('key', key, SCENARIO_KEYS, [*elsewhere, *scenario_keys(installed())])}"
        )
    if not name:
        start, end = key.removesuffix(option), option if option == _COUNT else f".{option}"
        full = sorted({f"'{start}{steps[place].block.name}{end}'" for place in reached})
        if len(full) > 1:
            raise InputError(f"over: several steps have '{option}'; write {' or '.join(full)}")
        log.info("'%s' is taken as %s", key, full[0])
    return reached


def _changed(step: _Step, changes: Mapping[str, Any]) -> Word:
    """`none` leaves out an option that is unset by default, and None leaves out any."""
    options = step.word.options | {_COUNT: step.word.iterations}
    for option, value in changes.items():
        text = str(value).lower() if isinstance(value, bool) else plain(str(value)).strip()
        if not re.fullmatch(VALUE, text):
            raise InputError(f"{shorten(value)} cannot be a value in a pattern")
        unset = fold(text) == "none" and option != _COUNT and step.fields[option].default is None
        options[option] = None if value is None or unset else text
    count: Any = options.pop(_COUNT)  # it is checked when the pattern is read
    return replace(
        step.word, iterations=count, options={k: str(v) for k, v in options.items() if v is not None}
    )


class StepOptions:
    """Where some keys reach into some patterns. A pattern that none reaches stays as it is."""

    def __init__(self, keys: Sequence[str], patterns: Iterable[str]) -> None:
        self._keys = keys
        self._steps = {pattern: _steps_of(pattern) if keys else [] for pattern in patterns}
        steps = [step for each in self._steps.values() for step in each]
        places = [(pattern, place) for pattern, each in self._steps.items() for place in range(len(each))]
        self._swept: dict[tuple[str, int], dict[str, str]] = {}  # the key of each of a step's swept options
        for key in keys:
            for at, option in _reached_by(key, steps).items():
                if (other := self._swept.setdefault(places[at], {}).setdefault(option, key)) != key:
                    raise InputError(f"over: '{other}' and '{key}' both set one option of '{steps[at].word}'")

    def keys_of(self, pattern: str) -> set[str]:
        return {key for (own, _), keys in self._swept.items() if own == pattern for key in keys.values()}

    def applied(self, pattern: str, values: Mapping[str, Any]) -> str:
        """With each key's value."""
        words = (
            _changed(
                step, {option: values[key] for option, key in self._swept.get((pattern, place), {}).items()}
            )
            for place, step in enumerate(self._steps[pattern])
        )
        return " ".join(map(str, words)) if self.keys_of(pattern) else pattern

    def without(self, pattern: str) -> str:
        """For a label, which holds at every value."""
        if not self.keys_of(pattern):
            return short_form(str(parse_pattern(pattern, installed())))
        return short_form(self.applied(pattern, dict.fromkeys(self._keys)))
