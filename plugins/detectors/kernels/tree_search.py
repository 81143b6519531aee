"""`tree` with a resource element in each lane, and its adjoint.

A path is a row of vectors: its metric, and then its choices, four bits for each level, as words in floats.
"""

import functools
from typing import NamedTuple

import numpy as np

from duidd.core.engines.kernels import qam
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import helper, inline, kernel
from duidd.core.vectors.fixed_shapes import Sides
from duidd.core.vectors.simd import (
    absolute,
    as_floats,
    as_words,
    load,
    maximum,
    minimum,
    splat,
    splat_word,
    sqrt,
    store,
    to_floats,
    where,
)
from duidd.core.vectors.sorting import smallest_first
from duidd.core.vectors.vector_math import Vector, add_to
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.detectors.tree import LEAST_VARIANCE, PRIOR_CLIP, Tree

_FAR = 1e30
_LEVELS_A_WORD = 8


class _Plan(NamedTuple):
    bits: np.ndarray  # [level]: how many it has
    amplitudes: np.ndarray  # [level, choice]
    ones: np.ndarray  # [level, bit]: a word with a 1 for each choice in which the bit is 1
    kept: np.ndarray  # [level]: the paths that are left after it
    comparisons: np.ndarray  # of all levels' sorting networks
    network: np.ndarray  # [level, 2]: where its own start and stop


class _Given(NamedTuple):
    gram: np.ndarray  # of the real system
    noise: np.ndarray
    matched: np.ndarray  # [frame, level, element]
    prior: np.ndarray
    mean: np.ndarray  # [frame, level, element]
    variance: np.ndarray  # likewise, and doubled


class _Room(NamedTuple):
    """Every array has the lanes last."""

    root: np.ndarray  # [level, level]: R
    target: np.ndarray  # [level]
    own_terms: np.ndarray  # [level, choice]
    paths: np.ndarray  # [2, path, metric and words]: the list, and the room for its children
    least: np.ndarray  # [level, bit, 0 or 1]: the metric of each hypothesis


@inline
def _prior(given: _Given, f: int, r: int, level: int, bit: int) -> Vector:
    llr = load(given.prior, (f, level >> 1, 2 * bit + (level & 1), r))
    return maximum(minimum(llr, PRIOR_CLIP), -PRIOR_CLIP)


@helper
def _prepare(plan: _Plan, given: _Given, at: tuple[int, int, int], room: _Room) -> None:
    """The Cholesky factor a row at a time, the target, and each level's own terms."""
    (f, r, c), size = at, len(plan.bits)
    precision = 1 / load(given.noise, (f, c))
    for k in range(size):
        mean = load(given.mean, (f, k, r))
        weight = 1 / maximum(load(given.variance, (f, k, r)), 2 * LEAST_VARIANCE)
        pivot = load(given.gram, (f, k, k, c)) * precision + weight
        target = load(given.matched, (f, k, r)) * precision + weight * mean
        for i in range(k):
            pivot -= load(room.root, (i, k, 0)) * load(room.root, (i, k, 0))
            target -= load(room.root, (i, k, 0)) * load(room.target, (i, 0))
        diagonal = sqrt(maximum(pivot, weight))
        reciprocal = 1 / diagonal
        store(room.root, (k, k, 0), diagonal)
        store(room.target, (k, 0), target * reciprocal)
        for j in range(k + 1, size):
            entry = load(given.gram, (f, k, j, c)) * precision
            for i in range(k):
                entry -= load(room.root, (i, k, 0)) * load(room.root, (i, j, 0))
            store(room.root, (k, j, 0), entry * reciprocal)
        for choice in range(1 << plan.bits[k]):
            distance = plan.amplitudes[k, choice] - mean
            term = 0 - weight * distance * distance
            for bit in range(plan.bits[k]):
                term -= _prior(given, f, r, k, bit) * (plan.ones[k, bit] >> choice & 1)
            store(room.own_terms, (k, choice, 0), term)


@inline
def _choice(paths: np.ndarray, path: int, level: int) -> Vector:
    word = as_words(load(paths, (path, 1 + (level >> 3), 0)))
    return word >> 4 * (level & 7) & 15


@inline
def _amplitude(plan: _Plan, paths: np.ndarray, path: int, level: int) -> Vector:
    lowest = plan.amplitudes[level, 0]
    return to_floats(_choice(paths, path, level)) * (plan.amplitudes[level, 1] - lowest) + lowest


@inline
def _has_one(plan: _Plan, paths: np.ndarray, path: int, level: int, bit: int) -> Vector:
    return (plan.ones[level, bit] >> _choice(paths, path, level) & 1) != 0


@inline
def _centre(plan: _Plan, room: _Room, paths: np.ndarray, path: int, level: int) -> Vector:
    centre = load(room.target, (level, 0))
    for decided in range(level + 1, len(plan.bits)):
        centre -= load(room.root, (level, decided, 0)) * _amplitude(plan, paths, path, decided)
    return centre


@inline
def _step(plan: _Plan, room: _Room, centre: Vector, level: int, choice: int) -> Vector:
    """What a choice adds to the metric."""
    miss = centre - load(room.root, (level, level, 0)) * plan.amplitudes[level, choice]
    return miss * miss + load(room.own_terms, (level, choice, 0))


@inline
def _copy(words: Sides, source: np.ndarray, origin: int, target: np.ndarray, place: int) -> None:
    for row in range(1 + len(words)):
        store(target, (place, row, 0), load(source, (origin, row, 0)))


@inline
def _extend(paths: np.ndarray, path: int, level: int, choice: Vector, step: Vector) -> None:
    word = path, 1 + (level >> 3), 0
    store(paths, word, as_floats(as_words(load(paths, word)) | choice << 4 * (level & 7)))
    add_to(paths, (path, 0, 0), step)


@helper
def _list(words: Sides, plan: _Plan, room: _Room) -> None:
    """The levels are even in number, so the list ends where it began, in the first half of `room.paths`."""
    room.paths[0, 0], count = 0, 1
    for level in range(len(plan.bits) - 1, -1, -1):
        parents, children = room.paths[1 - level % 2], room.paths[level % 2]
        for parent in range(count):
            centre = _centre(plan, room, parents, parent, level)
            for choice in range(1 << plan.bits[level]):
                child = (parent << plan.bits[level]) + choice
                _copy(words, parents, parent, children, child)
                _extend(children, child, level, splat_word(choice), _step(plan, room, centre, level, choice))
        for comparison in range(plan.network[level, 0], plan.network[level, 1]):
            low, high = plan.comparisons[comparison, 0], plan.comparisons[comparison, 1]
            swap = load(children, (high, 0, 0)) < load(children, (low, 0, 0))
            for row in range(1 + len(words)):
                first, second = load(children, (low, row, 0)), load(children, (high, row, 0))
                store(children, (low, row, 0), where(swap, second, first))
                store(children, (high, row, 0), where(swap, first, second))
        count = plan.kept[level]


@inline
def _go_on(plan: _Plan, room: _Room, paths: np.ndarray, path: int, level: int, allowed: Vector) -> None:
    """With the best of the choices that have a 1 in `allowed`."""
    centre = _centre(plan, room, paths, path, level)
    least, best = splat(_FAR), splat(0)
    for choice in range(1 << plan.bits[level]):
        step = where((allowed >> choice & 1) != 0, _step(plan, room, centre, level, choice), _FAR)
        best = where(step < least, as_floats(splat_word(choice)), best)
        least = minimum(step, least)
    _extend(paths, path, level, as_words(best), least)


@helper
def _leave_the_best(words: Sides, plan: _Plan, room: _Room) -> int:
    """Add a greedy path for each bit after the list, and return the number of all paths."""
    paths, along = room.paths[0], room.paths[1]
    along[0], count = 0, plan.kept[0]
    for level in range(len(plan.bits) - 1, -1, -1):
        for path in range(plan.kept[0], count):
            _go_on(plan, room, paths, path, level, splat_word(0xFFFF))
        for bit in range(plan.bits[level]):
            ones = splat_word(plan.ones[level, bit])
            others = where(_has_one(plan, paths, 0, level, bit), as_floats(ones ^ 0xFFFF), as_floats(ones))
            _copy(words, along, 0, paths, count)
            _go_on(plan, room, paths, count, level, as_words(others))
            count += 1
        _go_on(plan, room, along, 0, level, 1 << _choice(paths, 0, level))
    return count


@helper
def _search(words: Sides, plan: _Plan, given: _Given, at: tuple[int, int, int], room: _Room) -> int:
    _prepare(plan, given, at, room)
    _list(words, plan, room)
    count, paths = _leave_the_best(words, plan, room), room.paths[0]
    for level in range(len(plan.bits)):
        for bit in range(plan.bits[level]):
            zero, one = splat(_FAR), splat(_FAR)
            for path in range(count):
                is_one, metric = _has_one(plan, paths, path, level, bit), load(paths, (path, 0, 0))
                zero = where(is_one, zero, minimum(zero, metric))
                one = where(is_one, minimum(one, metric), one)
            store(room.least, (level, bit, 0, 0), zero)
            store(room.least, (level, bit, 1, 0), one)
    return count


@kernel
def _detect(words: Sides, plan: _Plan, given: _Given, period: int, room: _Room, llr: np.ndarray) -> None:
    for f in range(len(llr)):
        for r in range(0, llr.shape[3], LANES):
            _search(words, plan, given, (f, r, r % period), room)
            for level in range(len(plan.bits)):
                for bit in range(plan.bits[level]):
                    posterior = load(room.least, (level, bit, 0, 0)) - load(room.least, (level, bit, 1, 0))
                    place = f, level >> 1, 2 * bit + (level & 1), r
                    store(llr, place, posterior - _prior(given, f, r, level, bit))


@helper
def _weight_of(plan: _Plan, room: _Room, path: int, d_llr: np.ndarray, r: int) -> Vector:
    """The gradient of a path's metric. It uses up the hypotheses that it wins, so that no twin does too."""
    paths, weight = room.paths[0], splat(0)
    for level in range(len(plan.bits)):
        for bit in range(plan.bits[level]):
            is_one = _has_one(plan, paths, path, level, bit)
            zero, one = load(room.least, (level, bit, 0, 0)), load(room.least, (level, bit, 1, 0))
            wins = load(paths, (path, 0, 0)) == where(is_one, one, zero)
            gradient = where(wins, load(d_llr, (level >> 1, 2 * bit + (level & 1), r)), 0)
            weight += where(is_one, 0 - gradient, gradient)
            store(room.least, (level, bit, 0, 0), where(is_one, zero, where(wins, _FAR, zero)))
            store(room.least, (level, bit, 1, 0), where(is_one, where(wins, _FAR, one), one))
    return weight


@helper
def _metric_adjoint(
    plan: _Plan,
    given: _Given,
    at: tuple[int, int, int],
    paths: np.ndarray,
    path: int,
    weight: Vector,
    d: _Given,
) -> None:
    """Of (xᵀG·x − 2·mᵀx)/noise − Σ bit·prior."""
    (f, r, c), size = at, len(plan.bits)
    precision = 1 / load(given.noise, (f, c))
    for k in range(size):
        x = _amplitude(plan, paths, path, k) * weight * precision
        row = load(given.matched, (f, k, r)) * -2
        for j in range(size):
            other = _amplitude(plan, paths, path, j)
            row += load(given.gram, (f, k, j, c)) * other
            add_to(d.gram, (f, k, j, c), x * other)
        add_to(d.matched, (f, k, r), x * -2)
        add_to(d.noise, (f, c), 0 - x * row * precision)
        for bit in range(plan.bits[k]):
            place = f, k >> 1, 2 * bit + (k & 1), r
            add_to(d.prior, place, where(_has_one(plan, paths, path, k, bit), 0 - weight, 0))


@kernel
def _detect_adjoint(
    words: Sides, plan: _Plan, given: _Given, period: int, room: _Room, d_llr: np.ndarray, d: _Given
) -> None:
    for f in range(len(d_llr)):
        if arrays.all_zero(d_llr, f, 1):
            continue
        for r in range(0, d_llr.shape[3], LANES):
            at = f, r, r % period
            for path in range(_search(words, plan, given, at, room)):
                weight = _weight_of(plan, room, path, d_llr[f], r)
                _metric_adjoint(plan, given, at, room.paths[0], path, weight, d)
            for level in range(len(plan.bits)):
                for bit in range(plan.bits[level]):
                    place = f, level >> 1, 2 * bit + (level & 1), r
                    unclipped = absolute(load(given.prior, place)) <= PRIOR_CLIP
                    store(d.prior, place, where(unclipped, load(d.prior, place) - load(d_llr, place), 0))


@functools.lru_cache(maxsize=32)
def _plan(block: Tree) -> _Plan:
    size = len(block.levels)
    amplitudes, ones = np.zeros((size, 16), np.float32), np.zeros((size, 4), np.uint32)
    kept, network = np.zeros(size, np.int64), np.zeros((size, 2), np.int64)
    networks, count = [np.zeros((0, 2), np.uint32)], 1
    for number, level in reversed(list(enumerate(block.levels))):
        choices, bits = level.bits.shape
        amplitudes[number, :choices] = level.amplitudes
        ones[number, :bits] = 2 ** np.arange(choices) @ level.bits
        children = count * choices
        kept[number] = count = min(children, block.options.paths)
        network[number] = sum(map(len, networks))
        if count < children or number == 0:  # in the end the best must come first
            networks.append(smallest_first(children, count if count < children else 1))
            network[number, 1] += len(networks[-1])
    bits_of_levels = np.array([level.bits.shape[1] for level in block.levels])
    return _Plan(bits_of_levels, amplitudes, ones, kept, np.concatenate(networks), network)


def detect(block: Tree, tape: Tape, seen: KernelObservation, prior: np.ndarray) -> np.ndarray:
    plan, size = _plan(block), len(block.levels)
    words = (0,) * -(-size // _LEVELS_A_WORD)
    most_paths = plan.kept[0] * 2 ** plan.bits.max() + plan.bits.sum()
    shapes = (size, size), (size,), (size, 16), (2, most_paths, 1 + len(words)), (size, 4, 2)
    room = _Room(*(arrays.empty(*shape, LANES) for shape in shapes))
    mean, variance = qam.moments(Tape(), seen.link, prior, per_axis=True)
    given = _Given(seen.real_gram, seen.noise, seen.matched.reshape(mean.shape), prior, mean, variance)
    _detect(words, plan, given, seen.period, room, llr := arrays.zeros(*prior.shape))

    def pullback(d_llr: np.ndarray) -> Arrays:
        d = _Given(*(arrays.zeros(*each.shape) for each in given))
        _detect_adjoint(words, plan, given, seen.period, room, np.ascontiguousarray(d_llr), d)
        return d.gram, d.noise, d.matched.reshape(seen.matched.shape), d.prior

    tape.record([seen.real_gram, seen.noise, seen.matched, prior], [llr], pullback)
    return llr
