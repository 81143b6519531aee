"""The patterns that a search may try. It knows no plugin by name: blocks declare what is searchable."""

import contextlib
import functools
import itertools
import operator
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

from duidd.core.graph.costs import ReceiverCost
from duidd.core.graph.held import rehearse
from duidd.core.interfaces.block import is_plugin
from duidd.core.interfaces.catalog import STEP_KINDS
from duidd.core.interfaces.decoder import explaining_missing_graph
from duidd.core.interfaces.refiner import Refiner
from duidd.core.interfaces.scheduler import Scheduler
from duidd.core.interfaces.step import Place, Step
from duidd.core.link.link import Link
from duidd.core.patterns.pattern import DEFAULT_EXCHANGE, Pattern, StageSpec, StepSpec, resolve
from duidd.core.patterns.syntax import Word, read_words
from duidd.core.support import limits
from duidd.core.support.errors import InputError
from duidd.registry.discovery import installed
from duidd.studies.search.settings import Study
from duidd.studies.setup.bench import Bench

_OPTIONAL_KINDS = ("refiner", "scheduler")  # a pattern can do without them
_REFINED = ("impairment", "distortion", "noise", "channel")  # in the order in which refiners stand


class FrontEnd(NamedTuple):
    """What a stage has before its decoder, as indices into a space's lists."""

    detector: int
    exchange: int
    scheduler: int = 0
    refiner: int = 0  # a chain of them


class Candidate(NamedTuple):
    """Indices into a space's lists. All stages share one decoder and its options."""

    front_ends: tuple[FrontEnd, ...]
    decoder: int
    iterations: tuple[int, ...]


def _built(step: StepSpec, link: Link) -> Step:
    """In a second stage. It raises an `InputError` if it refuses the link."""
    shape = link.code.link if step.block.kind == "decoder" else link.shape
    with explaining_missing_graph(step.block, link.code):
        built = step.block(step.options, shape, Place(link.code, 2, step.iterations or 1))
        built.parameters(), built.cost()
    if shape.transmitter.linear and is_plugin(built):  # only its definition shows which helpers it uses
        rehearse(built)
    return built


def _variants(word: Word, links: Sequence[Link], named: bool, saving: bool = False) -> list[StepSpec]:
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
    steps = [step for word in named for step in _variants(word, links, named=True)]
    closed = {step.block.kind for step in steps} | set(_OPTIONAL_KINDS if named else ())
    unknowns = {unknown for link in links for unknown in link.unknowns}
    for block in cast(list[type[Step]], [block for block in installed() if block.kind in STEP_KINDS]):
        is_needless = issubclass(block, Refiner) and block.estimates not in unknowns
        if block.kind in closed or is_needless or getattr(block, "oracle", False):
            continue
        if block.searched_by_default:
            word = Word(block.name, None, {}, 0)
            steps += _variants(word, links, named=False, saving=study.counts_word_lengths)
    if not any(step.block.kind == "decoder" for step in steps):
        raise InputError(
            f"no installed decoder takes the code '{bench.link.code.name}'; name one in `blocks`"
        )
    return steps


def _chains(refiners: Sequence[StepSpec]) -> list[tuple[StepSpec, ...]]:
    """What may stand before a detector: up to one refiner of each thing that is estimated."""

    def choices(estimates: str) -> list[tuple[StepSpec, ...]]:
        return [(), *((step,) for step in refiners if cast(Refiner, step.block).estimates == estimates)]

    return [sum(chain, ()) for chain in itertools.product(*map(choices, _REFINED))]


def _spelled(choice: StepSpec | tuple[StepSpec, ...] | None) -> str:
    return (" ".join(map(str, choice)) if isinstance(choice, tuple) else str(choice or "")) or "none"


class Space:
    def __init__(self, study: Study, bench: Bench, steps: Sequence[StepSpec] | None = None) -> None:
        self._bench, self.budget, self._least = bench, study.budget, study.min_iterations
        thrifty = study.mode == "pareto" or study.max_mean_operations is not None
        self._spends_all = 0.2 if thrifty else 0.8  # the chance that a sample uses every iteration
        distinct = sorted({str(step): step for step in steps or offered_steps(study, bench)}.items())
        self.detectors, self.exchanges, self.decoders, refiners, schedulers = (
            [step for _, step in distinct if step.block.kind == kind] for kind in STEP_KINDS
        )
        self.refiners = _chains(refiners)
        self.schedulers = [
            step if getattr(step.block, "takes_turns", True) else None for step in schedulers
        ] or [None]
        self._lists: dict[str, Sequence[Any]] = {kind: getattr(self, f"{kind}s") for kind in FrontEnd._fields}
        self._plain_exchange = next(
            (index for index, step in enumerate(self.exchanges) if str(step) == DEFAULT_EXCHANGE), 0
        )
        self.cost = functools.lru_cache(maxsize=50_000)(self._cost)

    def pattern(self, candidate: Candidate) -> Pattern:
        decoder, stages = self.decoders[candidate.decoder], list[StageSpec]()
        for front_end, count in zip(candidate.front_ends, candidate.iterations, strict=True):
            scheduler = self.schedulers[front_end.scheduler]
            stage = StageSpec(
                exchange=self.exchanges[front_end.exchange] if stages or scheduler else None,
                detector=self.detectors[front_end.detector],
                decoder=replace(decoder, iterations=decoder.iterations and count) if count else None,
                refiners=self.refiners[front_end.refiner],
                scheduler=scheduler,
            )
            stages.append(stage)
        return Pattern(tuple(stages))

    def _cost(self, candidate: Candidate) -> ReceiverCost:
        return self._bench.cost(self.pattern(candidate))

    def fits(self, candidate: Candidate) -> bool:
        counts = candidate.iterations
        valid = counts[-1] >= 1 and min(counts) >= self._least and sum(counts) <= self._most_iterations
        if self.decoders[candidate.decoder].iterations is None:  # it runs once, whatever the count
            valid = valid and max(counts) == 1
        return valid and self.budget.allows(self.cost(candidate))

    @functools.cached_property
    def _most_iterations(self) -> int:
        caps = [limits.STEP_ITERATIONS, self.budget.decoder_iterations, self.budget.latency_iterations]
        singles = [
            self.cost(Candidate((FrontEnd(0, 0),), index, (1,))) for index in range(len(self.decoders))
        ]
        for cap, key in (
            (self.budget.decoder_edge_updates, "decoder_edge_updates"),
            (self.budget.operations, "decoder_operations"),
        ):
            caps.append(cap and cap // max(min(getattr(each, key) for each in singles), 1))
        return min(cap for cap in caps if cap is not None)

    def _front_ends(self, stage: int) -> list[FrontEnd]:
        """The choices for a stage, counting from 1. Detectors in turn have priors even in the first."""
        choices = []
        for scheduler, refiner in itertools.product(range(len(self.schedulers)), range(len(self.refiners))):
            if not all(step.block.worth_searching(stage) for step in self.refiners[refiner]):
                continue
            like = max(stage, 2) if self.schedulers[scheduler] else stage
            detectors = [
                index for index, step in enumerate(self.detectors) if step.block.worth_searching(like)
            ]
            exchanges = range(len(self.exchanges)) if stage > 1 else [self._plain_exchange]
            pairs = itertools.product(detectors or range(len(self.detectors)), exchanges)
            choices += [FrontEnd(*pair, scheduler, refiner) for pair in pairs]
        return choices

    def _near(self, stage: int, front_end: FrontEnd) -> list[FrontEnd]:
        """The stage's choices that differ least from `front_end`, for each value of each of its parts."""
        choices = sorted(self._front_ends(stage), key=lambda each: sum(map(operator.ne, each, front_end)))
        nearest = {(part, value): each for each in reversed(choices) for part, value in enumerate(each)}
        return sorted(set(nearest.values()))

    def _valid(self, stage: int, front_end: FrontEnd) -> FrontEnd:
        """The nearest choice with the same scheduler, and those of its refiners that suit the stage."""
        chain = tuple(step for step in self.refiners[front_end.refiner] if step.block.worth_searching(stage))
        kept = front_end.scheduler, self.refiners.index(chain)
        alike = [each for each in self._front_ends(stage) if each[2:] == kept]
        return min(alike, key=lambda each: sum(map(operator.ne, each, front_end)))

    def _leanest(self, front_ends: tuple[FrontEnd, ...], decoder: int) -> Candidate:
        return Candidate(front_ends, decoder, (self._least,) * (len(front_ends) - 1) + (max(self._least, 1),))

    @functools.cached_property
    def _single_stages(self) -> list[Candidate]:
        return [
            self._leanest((first,), decoder)
            for first in self._front_ends(1)
            for decoder in range(len(self.decoders))
        ]

    def require_room(self) -> None:
        if not any(map(self.fits, self._single_stages)):
            cheapest = min(
                self._single_stages,
                key=lambda each: (self.cost(each).detector_mults, len(str(self.pattern(each)))),
            )
            cost = self.cost(cheapest)
            raise InputError(
                f"no pattern fits the budget ({self.budget}); the cheapest is '{self.pattern(cheapest)}', "
                f"with {cost.detector_mults} detector multiplications, {cost.decoder_iterations} decoder "
                f"iterations, {cost.decoder_edge_updates} edge updates, {cost.operations} operations, "
                f"a latency of {cost.latency_iterations} and {cost.memory_bits} bits of memory"
            )

    def sample(self, generator: random.Random) -> Candidate:
        """Built a stage at a time from choices that still fit, so a tight budget rejects nothing."""
        candidate = generator.choice([each for each in self._single_stages if self.fits(each)])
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
            counts = (count + extra.count(stage) for stage, count in enumerate(candidate.iterations))
            if self.fits(grown := candidate._replace(iterations=tuple(counts))):
                return grown
            spare -= 1 + spare // 8

    def neighbours(self, candidate: Candidate) -> Iterator[Candidate]:
        """Candidates one edit away. They may not fit."""
        front_ends, _, counts = candidate
        stages = range(len(counts))
        for gains, loses in itertools.permutations([None, *stages], 2):
            moved = (count + (stage == gains) - (stage == loses) for stage, count in enumerate(counts))
            yield candidate._replace(iterations=tuple(moved))
        for total in (sum(counts), self._most_iterations):
            yield candidate._replace(iterations=tuple((total + stage) // len(counts) for stage in stages))
        for decoder in range(len(self.decoders)):
            yield candidate._replace(decoder=decoder)
        for kind in _OPTIONAL_KINDS:  # in every stage at once
            for index in range(len(self._lists[kind])):
                changed = (each._replace(**{kind: index}) for each in front_ends)
                yield candidate._replace(
                    front_ends=tuple(self._valid(stage, each) for stage, each in enumerate(changed, 1))
                )
        for stage in stages:
            before, after, half = front_ends[:stage], front_ends[stage + 1 :], counts[stage] // 2
            for other in self._near(stage + 1, front_ends[stage]):
                yield candidate._replace(front_ends=(*before, other, *after))
            split = (*counts[:stage], counts[stage] - half, half, *counts[stage + 1 :])
            for other in self._near(stage + 2, front_ends[stage]):
                yield candidate._replace(
                    front_ends=(*before, front_ends[stage], other, *after), iterations=split
                )
            if stage:
                merged = (*counts[: stage - 1], counts[stage - 1] + counts[stage], *counts[stage + 1 :])
                yield candidate._replace(front_ends=(*before, *after), iterations=merged)

    def __iter__(self) -> Iterator[Candidate]:
        """Every candidate that fits, fewest stages first."""
        level = list(filter(self.fits, self._single_stages))
        while level:
            for lean in level:
                stages, spare = len(lean.iterations), self._most_iterations - sum(lean.iterations)
                # A spare iteration goes to one of the stages, or to none.
                for extra in itertools.combinations_with_replacement(range(stages + 1), spare):
                    counts = tuple(count + extra.count(stage) for stage, count in enumerate(lean.iterations))
                    if self.fits(grown := lean._replace(iterations=counts)):
                        yield grown
            choices = self._front_ends(len(level[0].iterations) + 1)
            longer = (
                self._leanest((*lean.front_ends, each), lean.decoder) for lean in level for each in choices
            )
            level = list(filter(self.fits, longer))

    def parameters(self, candidate: Candidate) -> dict[str, tuple[Any, Any]]:
        """Optuna's view of a candidate: each value with its distribution."""
        from optuna.distributions import CategoricalDistribution, IntDistribution

        def chosen(choices: Sequence[Any], index: int) -> tuple[str, Any]:
            return _spelled(choices[index]), CategoricalDistribution(list(map(_spelled, choices)))

        view = {
            "stages": (len(candidate.iterations), IntDistribution(1, self.budget.stages)),
            "decoder": chosen(self.decoders, candidate.decoder),
        }
        for stage, front_end in enumerate(candidate.front_ends, 1):
            count = candidate.iterations[stage - 1]
            view[f"stage{stage}.iterations"] = count, IntDistribution(0, self._most_iterations)
            for kind, index in front_end._asdict().items():
                if any(self._lists[kind]) and (stage, kind) != (1, "exchange"):
                    view[f"stage{stage}.{kind}"] = chosen(self._lists[kind], index)
        return view

    def candidate(self, pattern: Pattern) -> Candidate | None:
        """None for a pattern from outside this space."""

        def front_end(stage: StageSpec) -> FrontEnd:
            exchange = stage.exchange or self.exchanges[self._plain_exchange]
            chosen = stage.detector, exchange, stage.scheduler, stage.refiners
            return FrontEnd(
                *(steps.index(each) for steps, each in zip(self._lists.values(), chosen, strict=True))
            )

        with contextlib.suppress(ValueError):
            last = cast(StepSpec, pattern.stages[-1].decoder)
            decoders = [replace(step, iterations=None) for step in self.decoders]
            candidate = Candidate(
                tuple(map(front_end, pattern.stages)),
                decoders.index(replace(last, iterations=None)),
                tuple((stage.decoder.iterations or 1) if stage.decoder else 0 for stage in pattern.stages),
            )
            if str(self.pattern(candidate)) == str(pattern) and self.fits(candidate):
                return candidate
        return None
