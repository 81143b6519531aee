"""`spread` on planes [frame, stream, (2,) element]. A *word* is one stream of one frame."""

import numpy as np

from duidd.core.engines.kernels.tape import Arrays, Tape, or_zeros
from duidd.core.engines.kernels.taped import Taped
from duidd.core.interfaces.shape import LinkShape
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.fourier import Dft
from duidd.core.vectors.simd import first_lanes, load_first, splat, store_first, total, where
from duidd.core.vectors.vector_math import Vector, dot, load_some, store_some
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.waveforms.spread import LEAST_WEIGHT, Spread

Group = tuple[np.ndarray, ...]
Pair = tuple[np.ndarray, np.ndarray]


@inline
def _fill(row: np.ndarray, start: int, count: int, value: float) -> None:
    for s in range(0, count, LANES):
        store_first(row, start + s, splat(value), count - s)


@inline
def _mean(row: np.ndarray, start: int, count: int) -> float:
    sums = splat(0)
    for s in range(0, count, LANES):
        sums += load_first(row, start + s, count - s)
    return total(sums) / count


@kernel
def _average(values: np.ndarray, symbols: int, count: int, means: np.ndarray) -> None:
    for word in range(len(values)):
        for start in range(0, symbols * count, count):
            _fill(means[word], start, count, _mean(values[word], start, count))


@inline
def _weights(given: Group, heard: np.ndarray, word: int, start: int, s: int) -> tuple[Vector, Vector]:
    """w and e = 1 − ν·w. Both are zero beyond the last subcarrier."""
    some = len(heard) - s
    precision = load_first(given[1][word], start + s, some) * load_first(heard, s, some)
    error = where(first_lanes(some), 1 / (1 + load_first(given[3][word], start + s, some) * precision), 0)
    return precision * error, error


@inline
def _mean_weights(given: Group, heard: np.ndarray, word: int, start: int) -> tuple[float, float]:
    weights, errors = splat(0), splat(0)
    for s in range(0, len(heard), LANES):
        weight, error = _weights(given, heard, word, start, s)
        weights, errors = weights + weight, errors + error
    return total(weights) / len(heard) + LEAST_WEIGHT, total(errors) / len(heard)


@kernel
def _equalise(given: Group, heard: np.ndarray, symbols: int, outputs: Group) -> None:
    """z = x̄ + w·(r − x̄)/mean(w), at the precision mean(w)/mean(e)."""
    count = len(heard)
    for word in range(len(given[0])):
        for start in range(0, symbols * count, count):
            mean_weight, mean_error = _mean_weights(given, heard, word, start)
            _fill(outputs[1][word], start, count, mean_weight / mean_error)
            for s in range(0, count, LANES):
                at, some = start + s, count - s
                share = _weights(given, heard, word, start, s)[0] * (1 / mean_weight)
                mean = load_some(given[2][word], at, some)
                store_some(
                    outputs[0][word], at, mean + (load_some(given[0][word], at, some) - mean) * share, some
                )


@kernel
def _equalise_adjoint(
    given: Group, heard: np.ndarray, symbols: int, incoming: Group, outgoing: Group
) -> None:
    """dw = e²·dγ − w²·dν, and de = −ν·e²·dγ − w·e·dν."""
    count = len(heard)
    for word in range(len(given[0])):
        estimate, mean, d_z = given[0][word], given[2][word], incoming[0][word]
        for start in range(0, symbols * count, count):
            mean_weight, mean_error = _mean_weights(given, heard, word, start)
            pulls = splat(0)
            for s in range(0, count, LANES):
                at, some = start + s, count - s
                residual = load_some(estimate, at, some) - load_some(mean, at, some)
                pulls += dot(residual, load_some(d_z, at, some)) * _weights(given, heard, word, start, s)[0]
            by_precision = _mean(incoming[1][word], start, count) / mean_error
            by_mean_weight = by_precision - total(pulls) / count / mean_weight / mean_weight
            d_error = -by_precision * mean_weight / mean_error
            for s in range(0, count, LANES):
                at, some = start + s, count - s
                (weight, error), d_own = _weights(given, heard, word, start, s), load_some(d_z, at, some)
                residual = load_some(estimate, at, some) - load_some(mean, at, some)
                d_weight = dot(residual, d_own) * (1 / mean_weight) + by_mean_weight
                d_estimate = d_own * (weight * (1 / mean_weight))
                d_precision = error * error * (d_weight - load_first(given[3][word], at, some) * d_error)
                store_some(outgoing[0][word], at, d_estimate, some)
                store_first(outgoing[1][word], at, d_precision * load_first(heard, s, some), some)
                store_some(outgoing[2][word], at, d_own - d_estimate, some)
                store_first(outgoing[3][word], at, 0 - weight * (weight * d_weight + error * d_error), some)


def _by_word(*planes: np.ndarray) -> Group:
    return tuple(np.ascontiguousarray(each).reshape(-1, *each.shape[2:]) for each in planes)


def _room(like: np.ndarray, link: LinkShape) -> np.ndarray:
    room = arrays.empty(*like.shape)
    room[..., link.resource_elements :] = 0
    return room


def _transformed(tape: Tape, planes: np.ndarray, dft: Dft, link: LinkShape) -> np.ndarray:
    symbols = link.data_symbols
    return Taped(tape, planes).linear(lambda x: dft(x, symbols), lambda d: dft.adjoint(d, symbols)).value


def send_data(block: Spread, planes: np.ndarray) -> np.ndarray:
    return Dft.to_subcarriers(block.link.subcarriers)(planes, block.link.data_symbols)


def to_elements(block: Spread, tape: Tape, mean: np.ndarray, variance: np.ndarray) -> Pair:
    link = block.link

    def averaged(values: np.ndarray) -> np.ndarray:
        """This map is its own adjoint."""
        means = _room(values, link)
        _average(*_by_word(values), link.data_symbols, link.subcarriers, *_by_word(means))
        return means

    spread = _transformed(tape, mean, Dft.to_subcarriers(link.subcarriers), link)
    return spread, Taped(tape, variance).linear(averaged, averaged).value


def to_symbols(block: Spread, tape: Tape, *given: np.ndarray) -> Pair:
    link = block.link
    settings = _by_word(*given), block.heard, link.data_symbols
    equalised, precision = _room(given[0], link), _room(given[1], link)
    _equalise(*settings, _by_word(equalised, precision))

    def pullback(d_equalised: np.ndarray | None, d_precision: np.ndarray | None) -> Arrays:
        outgoing = [_room(each, link) for each in given]
        incoming = _by_word(or_zeros(d_equalised, equalised), or_zeros(d_precision, precision))
        _equalise_adjoint(*settings, incoming, _by_word(*outgoing))
        return outgoing

    tape.record(given, [equalised, precision], pullback)
    return _transformed(tape, equalised, Dft.to_time(link.subcarriers), link), precision
