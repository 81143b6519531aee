"""The steps that a study may use, and their options. It knows no plugin by name."""

import itertools
from collections.abc import Sequence
from typing import Any, Literal, cast, get_args, get_origin

from pydantic.fields import FieldInfo

from duidd.core.interfaces.block import is_plugin
from duidd.core.interfaces.catalog import STEP_KINDS
from duidd.core.interfaces.decoder import explaining_missing_graph
from duidd.core.interfaces.refiner import Refiner
from duidd.core.interfaces.scheduler import Scheduler
from duidd.core.interfaces.step import Place, Step
from duidd.core.link.link import Link
from duidd.core.networks.held import rehearse
from duidd.core.patterns.pattern import StepSpec, resolve
from duidd.core.patterns.syntax import Word, read_words
from duidd.core.support.errors import InputError
from duidd.core.support.files.numbers import alternatives, number_type
from duidd.registry.discovery import installed
from duidd.studies.search.settings import Study
from duidd.studies.setup.bench import Bench

_OPTIONAL_KINDS = ("refiner", "scheduler")  # a pattern can do without them


def _built(step: StepSpec, link: Link) -> Step:
    """In a second stage. It raises an `InputError` if it refuses the link."""
    shape = link.code.link if step.block.kind == "decoder" else link.shape
    with explaining_missing_graph(step.block, link.code):
        built = step.block(step.options, shape, Place(link.code, 2, step.iterations or 1))
        built.parameters(), built.cost()
    if shape.transmitter.linear and is_plugin(built):  # only its definition shows which helpers it uses
        rehearse(built)
    return built


def _variants(word: Word, links: Sequence[Link], named: bool, saving: bool) -> list[StepSpec]:
    """The step with each combination of its searchable options that `word` leaves open."""
    block = cast(type[Step], installed().find(word.name, STEP_KINDS))
    if getattr(block, "oracle", False):
        raise InputError(f"'{block.name}' is a bound, not a receiver; a search cannot use it")
    if block.kind == "decoder" and word.iterations:
        raise InputError(f"blocks: a decoder's iterations are searched; write '{block.name}' without a count")
    offered = {**block.search_options, **(block.search_savings if saving else {})}
    free = {key: values for key, values in offered.items() if key not in word.options}
    counts: Sequence[int | None] = [word.iterations] if word.iterations else block.search_iterations or [None]
    found, errors = list[StepSpec](), []
    for count, values in itertools.product(counts, itertools.product(*free.values())):
        options = dict(word.options) | dict(zip(free, values, strict=True))
        try:
            step = resolve(Word(word.name, count, options, 0), installed())
            built, *_ = (_built(step, link) for link in links)
            idle = (
                isinstance(built, Scheduler) and built.takes_turns and built.group >= len(links[0].payloads)
            )
            found += [] if idle and (found or not named) else [step]
        except InputError as error:  # options that exclude each other, or a link that the block refuses
            errors.append(error)
    if named and not found:
        for link in links:  # a fault of the word as it was written comes before those of our combinations
            _built(resolve(word, installed()), link)
        raise errors[0]
    return found


def named_words(study: Study) -> list[Word]:
    text = study.blocks or ""
    return read_words(text if "[" in text else text.replace(", ", " ")) if text else []


def offered_steps(study: Study, bench: Bench) -> list[StepSpec]:
    """Those that the study names, and every installed one of the kinds that it leaves open.

    A study that names any blocks gets refiners and schedulers only by name. Otherwise a refiner is offered
    where what it estimates is not known to the receiver.
    """
    named, links = named_words(study), [each.link for each in bench.each]
    steps = [step for word in named for step in _variants(word, links, named=True, saving=False)]
    closed = {step.block.kind for step in steps} | set(_OPTIONAL_KINDS if named else ())
    unknowns = {unknown for link in links for unknown in link.unknowns}
    for block in cast(list[type[Step]], [block for block in installed() if block.kind in STEP_KINDS]):
        is_needless = issubclass(block, Refiner) and block.estimates not in unknowns
        if block.kind in closed or is_needless or getattr(block, "oracle", False):
            continue
        if block.searched_by_default:
            word = Word(block.name, None, {}, 0)
            steps += _variants(word, links, False, study.counts_word_lengths)
    if not any(step.block.kind == "decoder" for step in steps):
        raise InputError(
            f"no installed decoder takes the code '{bench.link.code.name}'; name one in `blocks`"
        )
    return steps


def typed_choices(block: type[Step]) -> dict[str, list[Any]]:
    """The values that follow from each option's type, unless the block has said what is worth searching.

    A class's `search_options` speak for all its options, but not for those that a subclass adds.
    """
    declaring = next(base for base in block.__mro__ if "search_options" in vars(base))
    spoken_for = {*cast(type[Step], declaring).Options.model_fields, *block.search_savings}
    fields = block.Options.model_fields
    return {key: _choices(field) for key, field in fields.items() if key not in spoken_for}


def _choices(field: FieldInfo) -> list[Any]:
    """Every word and truth value. Of a bounded number: multiples of its default, or points of its range."""
    kinds, default = alternatives(field.annotation), field.default
    values = [word for kind in kinds if get_origin(kind) is Literal for word in get_args(kind)]
    values += [False, True] * (bool in kinds)
    low, high = (
        next((getattr(each, key) for each in field.metadata for key in keys if hasattr(each, key)), None)
        for keys in (("ge", "gt"), ("le", "lt"))
    )
    if (number := number_type(field.annotation)) and low is not None and high is not None:
        points = [low + (high - low) * quarter / 4 for quarter in range(5)]
        if isinstance(default, int | float) and default > 0:
            near = [default * factor for factor in (0.25, 0.5, 0.75, 1.5, 2, 4)]
            points = near + points * (high <= 8 * default)
        values += [round(each) if number is int else round(each, 6) for each in points if low <= each <= high]
    return list(dict.fromkeys([default, *values])) if values and not field.is_required() else []
