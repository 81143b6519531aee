"""The patterns that a search may try. It knows no plugin by name: blocks declare what is searchable."""

import contextlib
import functools
import itertools
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

from duidd.core.graph.costs import ReceiverCost
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.catalog import STEP_KINDS
from duidd.core.interfaces.step import Place, Step
from duidd.core.link.link import Link
from duidd.core.patterns.pattern import Pattern, StageSpec, StepSpec, resolve
from duidd.core.patterns.syntax import Word, read_words
from duidd.core.support import limits
from duidd.core.support.errors import InputError
from duidd.registry.discovery import installed
from duidd.studies.search.settings import Study


class Candidate(NamedTuple):
    """Indices into a space's lists. All stages share one decoder and its options."""

    front_ends: tuple[tuple[int, int], ...]  # each stage's detector and exchange
    decoder: int
    iterations: tuple[int, ...]


def _variants(word: Word, link: Link, named: bool) -> list[StepSpec]:
    """The step with each combination of its searchable options that `word` leaves open."""
    block = cast(type[Step], installed().find(word.name, STEP_KINDS))
    if getattr(block, "oracle", False):
        raise InputError(f"'{block.name}' is a bound, not a receiver; a search cannot use it")
    if block.kind == "decoder" and word.iterations:
        raise InputError(f"blocks: a decoder's iterations are searched; write '{block.name}' without a count")
    free = {key: values for key, values in block.search_options.items() if key not in word.options}
    counts: Sequence[int | None] = [word.iterations] if word.iterations else block.search_iterations or [None]
    found, errors = [], []
    for count, values in itertools.product(counts, itertools.product(*free.values())):
        options = dict(word.options) | dict(zip(free, values, strict=True))
        try:
            step = resolve(Word(word.name, count, options, 0), installed())
            block(step.options, link.shape, Place(link.code, 2, step.iterations or 1))
            found.append(step)
        except InputError as error:  # options that exclude each other, or a link that the block refuses
            errors.append(error)
    if named and not found:
        raise errors[0]
    return found


def named_words(study: Study) -> list[Word]:
    text = study.blocks or ""
    return read_words(text if "[" in text else text.replace(", ", " ")) if text else []


def offered_steps(study: Study, link: Link) -> list[StepSpec]:
    """Those that the study names, and every installed one of the kinds that it leaves open."""
    named = named_words(study)
    steps = [step for word in named for step in _variants(word, link, named=True)]
    for block in cast(list[type[Step]], [block for block in installed() if block.kind in STEP_KINDS]):
        is_open = all(installed().find(word.name, STEP_KINDS).kind != block.kind for word in named)
        if is_open and block.searched_by_default and not getattr(block, "oracle", False):
            steps += _variants(Word(block.name, None, {}, 0), link, named=False)
    return steps


class Space:
    def __init__(self, study: Study, link: Link, steps: Sequence[StepSpec] | None = None) -> None:
        self._link, self.budget, self._least = link, study.budget, study.min_iterations
        self._spends_all = (
            0.8 if study.mode == "best" else 0.2
        )  # the chance that a sample uses every iteration
        distinct = sorted({str(step): step for step in steps or offered_steps(study, link)}.items())
        self.detectors, self.exchanges, self.decoders = (
            [step for _, step in distinct if step.block.kind == kind] for kind in STEP_KINDS
        )
        self.cost = functools.lru_cache(maxsize=50_000)(self._cost)

    def describe(self) -> dict[str, Any]:
        lists = {"detectors": self.detectors, "exchanges": self.exchanges, "decoders": self.decoders}
        return {kind: [str(step) for step in steps] for kind, steps in lists.items()}

    def pattern(self, candidate: Candidate) -> Pattern:
        decoder = self.decoders[candidate.decoder]
        return Pattern(
            tuple(
                StageSpec(
                    self.exchanges[exchange] if stage else None,
                    self.detectors[detector],
                    replace(decoder, iterations=decoder.iterations and count) if count else None,
                )
                for stage, ((detector, exchange), count) in enumerate(
                    zip(candidate.front_ends, candidate.iterations, strict=True)
                )
            )
        )

    def _cost(self, candidate: Candidate) -> ReceiverCost:
        return Receiver(self.pattern(candidate), self._link).cost()

    def fits(self, candidate: Candidate) -> bool:
        counts = candidate.iterations
        valid = counts[-1] >= 1 and min(counts) >= self._least and sum(counts) <= self._most_iterations
        return valid and self.budget.allows(self.cost(candidate))

    @functools.cached_property
    def _most_iterations(self) -> int:
        caps = [limits.STEP_ITERATIONS, self.budget.decoder_iterations]
        if self.budget.decoder_edge_updates is not None:
            each = min(
                self.cost(Candidate(((0, 0),), index, (1,))).decoder_edge_updates
                for index in range(len(self.decoders))
            )
            caps.append(self.budget.decoder_edge_updates // max(each, 1))
        return min(cap for cap in caps if cap is not None)

    def _front_ends(self, stage: int) -> list[tuple[int, int]]:
        """The choices for a stage, counting from 1."""
        detectors = [index for index, step in enumerate(self.detectors) if step.block.worth_searching(stage)]
        exchanges = range(len(self.exchanges)) if stage > 1 else [0]
        return list(itertools.product(detectors or range(len(self.detectors)), exchanges))

    def _leanest(self, front_ends: tuple[tuple[int, int], ...], decoder: int) -> Candidate:
        return Candidate(front_ends, decoder, (self._least,) * (len(front_ends) - 1) + (max(self._least, 1),))

    def _single_stages(self) -> list[Candidate]:
        return [
            self._leanest((first,), decoder)
            for first in self._front_ends(1)
            for decoder in range(len(self.decoders))
        ]

    def require_room(self) -> None:
        if not any(map(self.fits, self._single_stages())):
            cheapest = min(
                self._single_stages(),
                key=lambda each: (self.cost(each).detector_mults, len(str(self.pattern(each)))),
            )
            cost = self.cost(cheapest)
            raise InputError(
                f"no pattern fits the budget ({self.budget}); the cheapest is '{self.pattern(cheapest)}', "
                "with "
                f"{cost.detector_mults} detector multiplications, "
                f"{cost.decoder_iterations} decoder iterations "
                f"and {cost.decoder_edge_updates} edge updates"
            )

    def sample(self, generator: random.Random) -> Candidate:
        """Built a stage at a time from choices that still fit, so a tight budget rejects nothing."""
        candidate = generator.choice([each for each in self._single_stages() if self.fits(each)])
        for stage in range(2, generator.randint(1, self.budget.stages) + 1):
            choices = self._front_ends(stage)
            longer = (
                self._leanest((*candidate.front_ends, each), candidate.decoder)
                for each in generator.sample(choices, len(choices))
            )
            candidate = next(filter(self.fits, longer), candidate)
        spare = self._most_iterations - sum(candidate.iterations)
        spare = spare if generator.random() < self._spends_all else generator.randint(0, spare)
        shares = [generator.gammavariate(2, 1) for _ in candidate.iterations]
        while True:
            extra = generator.choices(range(len(shares)), shares, k=spare)
            grown = candidate._replace(
                iterations=tuple(
                    count + extra.count(stage) for stage, count in enumerate(candidate.iterations)
                )
            )
            if self.fits(grown):
                return grown
            spare //= 2

    def neighbours(self, candidate: Candidate) -> Iterator[Candidate]:
        """Candidates one edit away. They may not fit."""
        front_ends, _, counts = candidate
        stages = range(len(counts))
        for gains, loses in itertools.permutations([None, *stages], 2):
            yield candidate._replace(
                iterations=tuple(
                    count + (stage == gains) - (stage == loses) for stage, count in enumerate(counts)
                )
            )
        for total in (sum(counts), self._most_iterations):
            yield candidate._replace(iterations=tuple((total + stage) // len(counts) for stage in stages))
        for decoder in range(len(self.decoders)):
            yield candidate._replace(decoder=decoder)
        for stage in stages:
            before, after, half = front_ends[:stage], front_ends[stage + 1 :], counts[stage] // 2
            for other in self._front_ends(stage + 1):
                yield candidate._replace(front_ends=(*before, other, *after))
            split = (*counts[:stage], counts[stage] - half, half, *counts[stage + 1 :])
            for other in self._front_ends(stage + 2):
                yield candidate._replace(
                    front_ends=(*before, front_ends[stage], other, *after), iterations=split
                )
            if stage:
                merged = (*counts[: stage - 1], counts[stage - 1] + counts[stage], *counts[stage + 1 :])
                yield candidate._replace(front_ends=(*before, *after), iterations=merged)

    def __iter__(self) -> Iterator[Candidate]:
        """Every candidate that fits, fewest stages first."""
        level = list(filter(self.fits, self._single_stages()))
        while level:
            for lean in level:
                stages, spare = len(lean.iterations), self._most_iterations - sum(lean.iterations)
                for extra in itertools.combinations_with_replacement(
                    range(stages + 1), spare
                ):  # the last is unused
                    counts = tuple(count + extra.count(stage) for stage, count in enumerate(lean.iterations))
                    if self.fits(grown := lean._replace(iterations=counts)):
                        yield grown
            choices = self._front_ends(len(level[0].iterations) + 1)
            longer = (
                self._leanest((*lean.front_ends, each), lean.decoder) for lean in level for each in choices
            )
            level = list(filter(self.fits, longer))

    def parameters(self, candidate: Candidate) -> dict[str, tuple[Any, Any]]:
        """Optuna's view of a candidate: each value with its choices, or with its range."""
        names = self.describe()
        view: dict[str, tuple[Any, Any]] = {
            "stages": (len(candidate.iterations), range(1, self.budget.stages + 1)),
            "decoder": (names["decoders"][candidate.decoder], names["decoders"]),
        }
        for stage, ((detector, exchange), count) in enumerate(
            zip(candidate.front_ends, candidate.iterations, strict=True), 1
        ):
            view[f"stage{stage}.detector"] = names["detectors"][detector], names["detectors"]
            view[f"stage{stage}.iterations"] = count, range(self._most_iterations + 1)
            if stage > 1:
                view[f"stage{stage}.exchange"] = names["exchanges"][exchange], names["exchanges"]
        return view

    def candidate(self, pattern: Pattern) -> Candidate | None:
        """None for a pattern from outside this space."""
        names, decoders = self.describe(), [replace(step, iterations=None) for step in self.decoders]
        with contextlib.suppress(ValueError):
            last = cast(StepSpec, pattern.stages[-1].decoder)
            candidate = Candidate(
                tuple(
                    (
                        names["detectors"].index(str(stage.detector)),
                        names["exchanges"].index(str(stage.exchange)) if stage.exchange else 0,
                    )
                    for stage in pattern.stages
                ),
                decoders.index(replace(last, iterations=None)),
                tuple((stage.decoder.iterations or 1) if stage.decoder else 0 for stage in pattern.stages),
            )
            return (
                candidate if str(self.pattern(candidate)) == str(pattern) and self.fits(candidate) else None
            )
        return None
