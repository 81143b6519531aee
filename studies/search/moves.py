"""Random edits of a pattern, and its repair to a budget."""

import math
import random
from collections.abc import Callable, Sequence
from dataclasses import replace

from duidd.core.graph.receiver import Receiver
from duidd.core.patterns.pattern import Pattern, StageSpec, StepSpec
from duidd.studies.search.budget import MEAN, Budget
from duidd.studies.search.space import COUNT, Space, count_of, same_but_for_count, settings

Stages = list[StageSpec]
Change = Callable[["Editor", StageSpec], Stages]  # what takes a stage's place
_REPAIRS = 10
_FEW = 4  # stages
_NOT_BY_ITERATIONS = {"detector_mults", "stages", "memory_bits"}  # costs that fewer iterations leave alone


def _swapped(stage: StageSpec, change: Callable[[StepSpec], StepSpec]) -> StageSpec:
    steps = {role: getattr(stage, role) for role in ("scheduler", "exchange", "detector", "decoder")}
    changed = {role: step and change(step) for role, step in steps.items()}
    return StageSpec(**changed, refiners=tuple(map(change, stage.refiners)))


class Editor:
    """Each move takes a list of stages of its own, and may change it or leave it as it is.

    All chance comes from `seed`, so that an edit which helped one pattern can be made again on another.
    """

    def __init__(self, space: Space, budget: Budget, seed: object, mates: Sequence[Pattern] = ()) -> None:
        self._space, self._budget, self._mates = space, budget, mates
        self._random = random.Random(str(seed))
        self.spending = 0.0 if MEAN in budget else 0.75  # the chance that spare iterations are used up

    def edited(self, pattern: Pattern, is_coarse: bool = False) -> Pattern | None:
        """After a move or a few, and within the budget. None if it cannot be repaired.

        An edit that `is_coarse` leaves out a block's own proposals, which are dear and gain little.
        """
        # What one stage or one row changes in a long pattern is too little for a race to see.
        few_stages = min(1, _FEW / len(pattern.stages))
        few_iterations = min(2, 2 * _FEW / sum(map(count_of, pattern.stages)))
        moves = {
            self._change_detector: 3.5,
            self._change_other_step: 1.5,
            self._change_option: 4,
            self._ask_block: 0 if is_coarse else 0.3 + 1.3 * few_iterations,
            self._change_iterations: 2.5,
            self._move_iterations: 2 * few_stages,
            self._copy_stages: 1.5,
            self._insert_stage: 1.5,
            self._drop_stage: few_stages,
            self._split_stage: 0 if is_coarse else 1.5 * few_stages,
            self._merge_stages: few_stages,
            self._even_out: 0.7,
            self._start_over: 0.5 + 3 * few_stages,
            self._toggle_refiner: 2.5 * bool(self._space.steps["refiner"]),
            self._change_scheduler: 1,
            self._cross: 0.7,
        }
        count = self._random.choices((1, 2, 3), (14, 5, 1))[0]
        for move in self._random.choices(list(moves), list(moves.values()), k=count):
            pattern = self._after(move, pattern)
        return self.fitted(pattern)

    def everywhere(self, pattern: Pattern, change: Change) -> Pattern | None:
        """With the same change to all stages, and all the iterations that the budget then has room for."""
        self.spending = float(bool(self.spending))
        stages = [new for stage in pattern.stages for new in change(self, stage)]
        return self.fitted(self._space.pattern(stages[: int(self._budget["stages"])], self._random))

    @staticmethod
    def sweep(space: Space) -> list[Change]:
        """Each choice in turn. These decide most of a threshold, and random edits are slow to meet all."""

        def setting(block: type, key: str, value: object) -> Change:
            def change(editor: Editor, stage: StageSpec) -> Stages:
                def of_step(step: StepSpec) -> StepSpec:
                    return (
                        space.with_setting(step, key, value, editor._random) if step.block is block else step
                    )

                return [_swapped(stage, of_step)]

            return change

        def using(step: StepSpec) -> Change:
            return lambda editor, stage: [editor._with_step(stage, step)]

        def scheduled(scheduler: StepSpec | None) -> Change:
            return lambda _, stage: [replace(stage, scheduler=scheduler)]

        def resized(copies: int, factor: float) -> Change:
            return lambda _, stage: [space.with_count(stage, math.ceil(factor * count_of(stage)))] * copies

        blocks = {kind: dict.fromkeys(step.block for step in steps) for kind, steps in space.steps.items()}
        plain = [
            min((step for step in space.steps[kind] if step.block is block), key=lambda step: len(str(step)))
            for kind in ("refiner", "detector")
            for block in blocks[kind]
        ]
        options = [
            setting(block, key, value)
            for block in blocks["decoder"]
            for key, values in space.choices(block).items()
            for value in values
        ]
        sizes = [resized(1, 2), resized(2, 1), resized(2, 0.5)]
        return [*map(scheduled, space.schedulers), *options, *sizes, *map(using, plain)]

    def drawn(self) -> Pattern | None:
        """A random pattern of like stages."""
        space, chance = self._space, self._random
        detector, decoder = (space.any_step(kind, chance) for kind in ("detector", "decoder"))
        refiners = tuple(each for each in space.steps["refiner"] if chance.random() < 0.7)
        stage = StageSpec(None, detector, decoder, refiners, chance.choice(space.schedulers))
        stages = chance.randint(1, min(int(self._budget["stages"]), 6))
        return self.fitted(space.pattern([space.with_count(stage, chance.randint(2, 8))] * stages, chance))

    def featuring(self, step: StepSpec, pattern: Pattern) -> Pattern | None:
        """With `step` in every stage that it suits."""
        stages = [self._with_step(stage, step) for stage in pattern.stages]
        return self.fitted(self._space.pattern(stages, self._random))

    # The budget

    def fitted(self, pattern: Pattern) -> Pattern | None:
        """Iterations that the budget has room for are mostly spent. Then savings are tried until it fits."""
        if self._random.random() < self.spending:
            pattern = self._after(self._fill, pattern)
        savings = self._fill, self._merge_stages, self._change_detector, self._change_option
        for attempt in range(_REPAIRS):
            if not 0 < (excess := self._excess(pattern)) < math.inf:
                break
            move = self._random.choice(savings) if attempt else self._fill
            if self._excess(cheaper := self._after(move, pattern)) < excess:
                pattern = cheaper
        return None if self._excess(pattern) else pattern

    def _excess(self, pattern: Pattern) -> float:
        cost = self._space.cost(pattern)
        return sum(max(share - 1, 0) for share in self._budget.shares(cost).values()) if cost else math.inf

    def _fill(self, stages: Stages) -> None:
        """Add or take away iterations at random, as many as the tightest cap suggests."""
        cost, counts = self._space.cost(Pattern(tuple(stages))), list(map(count_of, stages))
        shares = self._budget.shares(cost) if cost else {}
        if tightest := max((shares[key] for key in shares.keys() - _NOT_BY_ITERATIONS), default=0):
            change = min(math.floor(sum(counts) * (1 / tightest - 1) + 1e-9), sum(counts))
            for _ in range(abs(change)):
                weights = [max(count - (change < 0), 1e-9) for count in counts]
                counts[self._random.choices(range(len(counts)), weights)[0]] += 1 if change > 0 else -1
            stages[:] = map(self._space.with_count, stages, counts)

    # What moves share

    def _after(self, move: Callable[[Stages], None], pattern: Pattern) -> Pattern:
        move(stages := list(pattern.stages))
        return self._space.pattern(stages, self._random)

    def _place(self, stages: Stages) -> int:
        return int(self._random.random() * len(stages))

    def _span(self, stages: Stages, place: int) -> range:
        """That stage alone, all stages, all from it on, or all up to it."""
        spans = range(place, place + 1), range(len(stages)), range(place, len(stages)), range(place + 1)
        return self._random.choices(spans, (8 * min(1, _FEW / len(stages)), 4, 6, 2))[0]

    def _change(
        self, stages: Stages, change: Callable[[StageSpec], StageSpec], place: int | None = None
    ) -> None:
        for each in self._span(stages, self._place(stages) if place is None else place):
            stages[each] = change(stages[each])

    def _with_step(self, stage: StageSpec, step: StepSpec) -> StageSpec:
        if (kind := step.block.kind) == "refiner":
            return replace(stage, refiners=(*stage.refiners, step))
        return replace(stage, **{kind: self._space.like(step, getattr(stage, kind))})  # type: ignore[arg-type]

    def _sequence(self, decoder: StepSpec | None) -> tuple[str, tuple[int, ...]] | None:
        """The option that lists a single pass of its work, such as its rows, if it has one."""
        listed = settings(decoder).items() if decoder and decoder.iterations == 1 else ()
        return next(((key, value) for key, value in listed if isinstance(value, tuple)), None)

    # Moves on steps

    def _change_detector(self, stages: Stages) -> None:
        """A stage without one only changes the decoder."""
        new = self._space.any_step("detector", self._random) if self._random.random() < 0.95 else None
        self._change(stages, lambda stage: replace(stage, detector=new))

    def _change_other_step(self, stages: Stages) -> None:
        """To any that is offered, or to that of another stage."""
        kind = self._random.choice(("exchange", "decoder", "decoder", "detector"))
        known = getattr(stages[self._place(stages)], kind) if self._random.random() < 0.6 else None
        new = known or self._space.any_step(kind, self._random)
        self._change(stages, lambda stage: self._with_step(stage, new))

    def _change_option(self, stages: Stages) -> None:
        place, space = self._place(stages), self._space
        options = [
            (step.block, key, others)
            for step in stages[place].steps()
            for key, values in space.choices(step.block).items()
            if (others := [value for value in values if value != settings(step)[key]])
        ]
        if options:
            block, key, others = self._random.choice(options)
            value = self._random.choice(others)

            def change(step: StepSpec) -> StepSpec:
                return space.with_setting(step, key, value, self._random) if step.block is block else step

            self._change(stages, lambda stage: _swapped(stage, change), place)

    def _ask_block(self, stages: Stages, span: range | None = None) -> None:
        """One of the edits that a block proposes for itself, with a leaning to its first."""
        if not self._space.cost(pattern := Pattern(tuple(stages))):
            return
        built, rank = Receiver(pattern, self._space.bench.link).stages, self._random.random() ** 2
        for place in span or self._span(stages, self._place(stages)):
            changed: dict[int, StepSpec | None] = {}
            for role, step in self._random.sample(list(stages[place].roles.items()), len(built[place].roles)):
                if not changed and (edits := list(built[place].roles[role].search_edits(self._random))):
                    options, count = edits[int(rank * len(edits))]
                    changed[id(step)] = self._space.changed(
                        step, {**options, COUNT: count or step.iterations}
                    )
            stages[place] = _swapped(stages[place], lambda step: changed.get(id(step)) or step)  # noqa: B023

    def _toggle_refiner(self, stages: Stages) -> None:
        new, place = self._space.any_step("refiner", self._random), self._place(stages)
        added = () if any(each.block is new.block for each in stages[place].refiners) else (new,)

        def change(stage: StageSpec) -> StageSpec:
            return replace(stage, refiners=(*(e for e in stage.refiners if e.block is not new.block), *added))

        self._change(stages, change, place)

    def _change_scheduler(self, stages: Stages) -> None:
        place = self._place(stages)
        others = [each for each in self._space.schedulers if each != stages[place].scheduler]
        new = self._random.choice(others or self._space.schedulers)
        self._change(stages, lambda stage: replace(stage, scheduler=new), place)

    # Moves on iterations

    def _change_iterations(self, stages: Stages) -> None:
        sign, share = self._random.choice((-1, 1)), self._random.choice((0, 0.25, 0.5))

        def change(stage: StageSpec) -> StageSpec:
            return self._space.with_count(stage, (now := count_of(stage)) + sign * max(1, round(share * now)))

        self._change(stages, change)

    def _move_iterations(self, stages: Stages) -> None:
        """From one stage to another. Between sequences, the detector moves by some of their items."""
        giver, taker = self._place(stages), self._place(stages)
        if giver + 1 < len(stages) and all(
            self._sequence(each.decoder) for each in stages[giver : giver + 2]
        ):
            later, count = stages[giver + 1], len(stages)
            self._merge_stages(stages, giver)
            self._split_stage(stages, giver)
            if len(stages) == count:
                stages[giver + 1] = replace(later, decoder=stages[giver + 1].decoder)
            return
        moved = self._random.randint(1, max(1, count_of(stages[giver]) // 2))
        for place, change in ((giver, -moved), (taker, moved)):
            stages[place] = self._space.with_count(stages[place], count_of(stages[place]) + change)

    # Moves on stages

    def _copy_stages(self, stages: Stages) -> None:
        """Any stage once, or the last one several times."""
        place, copies = self._place(stages), 1
        if self._random.random() < 0.5:
            place, copies = len(stages) - 1, self._random.randint(1, 3)
        stages[place:place] = [stages[place]] * min(copies, max(1, int(self._budget["stages"]) - len(stages)))

    def _insert_stage(self, stages: Stages) -> None:
        """With another detector, and often at the end: for the frames that all others have failed."""
        place = self._random.choice((self._place(stages), len(stages) - 1))
        new = replace(stages[place], detector=self._space.any_step("detector", self._random))
        if self._random.random() < 0.5:
            self._change_option(alone := [new])
            (new,) = alone
        stages.insert(place + 1, new)

    def _drop_stage(self, stages: Stages) -> None:
        if len(stages) > 1:
            del stages[self._place(stages)]

    def _split_stage(self, stages: Stages, place: int | None = None) -> None:
        """Between two iterations, or between two items of its decoder's sequence."""
        place, space = self._place(stages) if place is None else place, self._space
        if count_of(stages[place]) == 1 and not self._sequence(stages[place].decoder):
            self._ask_block(stages, range(place, place + 1))
        stage, share = stages[place], self._random.uniform(0.25, 0.75)
        halves = [space.with_count(stage, first := round(share * count_of(stage)))]
        halves.append(space.with_count(stage, count_of(stage) - first))
        if stage.decoder and (sequence := self._sequence(stage.decoder)):
            (key, items), cut = sequence, round(share * len(sequence[1]))
            parts = (
                space.changed(stage.decoder, {key: each or items}) for each in (items[:cut], items[cut:])
            )
            halves = [replace(stage, decoder=part or stage.decoder) for part in parts]
        stages[place : place + 1] = halves

    def _merge_stages(self, stages: Stages, place: int | None = None) -> None:
        """A stage takes over the decoding of the next."""
        if len(stages) < 2:
            return
        place = self._place(stages[1:]) if place is None else place
        first, second = stages[place], stages.pop(place + 1)
        one, other = self._sequence(first.decoder), self._sequence(second.decoder)
        if first.decoder and one and other:
            joined = self._space.changed(first.decoder, {one[0]: one[1] + other[1]})
            stages[place] = replace(first, decoder=joined or first.decoder)
        elif not one or same_but_for_count(first.decoder, second.decoder):
            stages[place] = self._space.with_count(first, count_of(first) + count_of(second))

    def _even_out(self, stages: Stages) -> None:
        """The same iterations, in equal parts over any number of stages."""
        total, most = sum(map(count_of, stages)), min(int(self._budget["stages"]), 2 * len(stages))
        count = self._random.randint(max(1, min(len(stages) // 2, most)), most)
        stages[:] = [
            self._space.with_count(stages[place * len(stages) // count], (total + place) // count)
            for place in range(count)
        ]

    def _start_over(self, stages: Stages) -> None:
        """Like stages of any detector, with one of its decoders: a jump past what a tight budget bars."""
        plain = [each for each in stages if each.decoder and not self._sequence(each.decoder)]
        scheduler = self._random.choice([stages[0].scheduler, self._random.choice(self._space.schedulers)])
        detector, model = self._space.any_step("detector", self._random), self._random.choice(plain or stages)
        new = replace(model, detector=detector, scheduler=scheduler, exchange=None)
        stages[:] = [self._space.with_count(new, count_of(each)) for each in stages]
        if self._random.random() < 0.5:
            self._even_out(stages)

    def _cross(self, stages: Stages) -> None:
        """The start of this pattern with the end of another good one, or the other way round."""
        if self._mates:
            pair, share = [stages, list(self._random.choice(self._mates).stages)], self._random.random()
            head, tail = self._random.sample(pair, 2)
            stages[:] = head[: math.ceil(share * len(head))] + tail[math.ceil(share * len(tail)) :] or head
