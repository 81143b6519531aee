"""The loss and the gradient of a step's frames, and whether that gradient can be trusted."""

import functools
from collections.abc import Sequence

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.graph.parameters import Values
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.link import Link
from duidd.studies.support.threads import Job, finish, spans
from duidd.studies.training.task import Case, Task
from duidd.studies.training.vector import Layout

# Sound gradients stay under 10 times the loss. Exploding ones grow with each iteration, to 1e4 … 1e29 times.
_STEEPEST = 100
_MOST_PROBES, _TAME_TO_TRUST, _WILD_TO_DOUBT = 12, 3, 2

Shard = list[tuple[Link, Samples]]  # the frames that one thread takes, sorted by shape


def is_wild(gradient: np.ndarray, typical_loss: float) -> bool:
    """Whether it says that moving one weight by 0.01 would remove more than the whole loss.

    No loss can keep that slope for the length of a step. It comes from frames whose decoding is chaotic.
    """
    return not np.abs(gradient).max() <= _STEEPEST * abs(typical_loss)


class Gradients:
    """Sums go shard by shard, so they do not depend on the threads."""

    def __init__(self, task: Task, layout: Layout) -> None:
        self.task, self.layout = task, layout
        self._batching = [case.bench.batching(case.receiver, training=True) for case in task.cases]
        self._drawn_ahead: dict[tuple[int, Purpose, range], Job[Shard]] = {}

    def measure(
        self, vector: np.ndarray, step: int, purpose: Purpose, frames: int, draw_next: bool = False
    ) -> tuple[float, np.ndarray]:
        """The means over so many frames. With `draw_next`, a thread that would wait draws the next step's."""
        case, threads, shards = self._shards(step, frames)
        values, ready = self.layout.named(vector), self._drawn_ahead

        def summed(span: range) -> np.ndarray:
            early = ready.pop((step, purpose, span), None)
            return self._summed(
                case, early.result() if early else self._draw(case, purpose, span), values, step
            )

        jobs = [
            Job(functools.partial(summed, span), threads if span is not shards[0] else 1) for span in shards
        ]
        self._drawn_ahead = {}
        if draw_next and threads > 1:
            next_case, _, next_shards = self._shards(step + 1, frames)
            for span in reversed(next_shards[:threads]):  # the pool begins with its own shards
                draw = functools.partial(self._draw, next_case, purpose, span)
                self._drawn_ahead[step + 1, purpose, span] = Job(draw, threads)
        mean = functools.reduce(np.add, finish(jobs, meanwhile=self._drawn_ahead.values())) / frames
        return float(mean[0]), mean[1:]

    def are_sound(self, vector: np.ndarray) -> bool:
        """By the first batches of training. One with no loss tells nothing."""
        losses, gradients = [], []
        for step in range(_MOST_PROBES):
            loss, gradient = self.measure(vector, step, Purpose.TRAIN, self.task.recipe.batch)
            if loss:
                losses.append(loss)
                gradients.append(gradient * ~self.layout.is_buffer)
            wild = sum(is_wild(each, float(np.mean(losses))) for each in gradients)
            if wild >= _WILD_TO_DOUBT or len(gradients) >= _TAME_TO_TRUST * (1 + wild):
                break
        return 3 * wild < len(gradients) or not wild

    def suspects(self, gradient: np.ndarray) -> Sequence[str]:
        """The steps whose parameters have a gradient that is not finite."""
        faulty = {name for name, value in self.layout.named(gradient).items() if not np.isfinite(value).all()}
        names = [item for case in self.task.cases for item in case.receiver.parameters.names.items()]
        return list(dict.fromkeys(step.name for step, own in names if faulty & set(own.values())))

    def _shards(self, step: int, frames: int) -> tuple[Case, int, list[range]]:
        """The step's scenario, its threads, and the frames of each shard."""
        which = step % len(self.task.cases)
        size, threads = self._batching[which]
        return self.task.cases[which], threads, list(spans(step * frames, (step + 1) * frames, size))

    def _draw(self, case: Case, purpose: Purpose, span: range) -> Shard:
        parts = case.bench.link.parts(purpose, np.arange(span.start, span.stop), known_bits=True)
        return [
            (link, link.draw_numbered(self.task.seed, purpose, each, case.levels)) for link, each in parts
        ]

    def _summed(self, case: Case, shard: Shard, values: Values, step: int) -> np.ndarray:
        """The loss and then the gradient, summed over the frames."""
        sums, settings = [], (self.task.loss_at(step), self.layout.frozen, self.task.recipe.all_stages)
        for link, samples in shard:
            (receiver, own_values), engine = case.receiver.on(link, values), case.bench.new_engine(link.shape)
            with np.errstate(all="ignore"):
                mean, gradient = receiver.loss_and_gradient(engine, samples, own_values, *settings)
                sums.append(np.append(mean, self.layout.flat(gradient)) * samples.frames)
        return functools.reduce(np.add, sums)
