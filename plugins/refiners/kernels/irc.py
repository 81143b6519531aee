"""`irc`, step by step as its definition has it. Matrices are planes [frame, antenna, antenna, 2, place]."""

import numpy as np

from duidd.core import Params
from duidd.core.air import layout
from duidd.core.air.transmit import propagate
from duidd.core.engines.kernels.batch import Batch, rows_of
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.frontend import interference
from duidd.core.maths.offsets import rotation
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.eigen import decompose
from duidd.core.vectors.simd import conj
from duidd.core.vectors.vector_math import load_some, store_some
from duidd.core.vectors.vector_types import LANES
from duidd.plugins.refiners import spread
from duidd.plugins.refiners.irc import DEAD, DROWNED_THRESHOLD, LEAST_OF_MEDIAN, WINDOW_GAIN, Irc
from duidd.plugins.refiners.kernels.bands import smoothed, to_delays, wiener_gains
from duidd.plugins.refiners.kernels.refine import first_in_delays
from duidd.plugins.refiners.kernels.spread import misfits, noise_floor
from duidd.plugins.refiners.modes import TINY


@kernel
def _add_scatter(snapshots: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """Σ weight·r·rᴴ of planes [frame, antenna, 2, snapshot · place], with planes of weights for each."""
    frames, antennas, _, _, places = sums.shape
    for f in range(frames):
        own, weight = snapshots[f], weights[f % len(weights)]
        for s in range(0, places, LANES):
            some = places - s
            for i in range(antennas):
                for j in range(i + 1):
                    entry = load_some(sums[f, i, j], s, some)
                    for at in range(s, weights.shape[2], places):
                        left = load_some(own[i], at, some) * load_some(weight, at, some)
                        entry += left * conj(load_some(own[j], at, some))
                    store_some(sums[f, j, i], s, conj(entry), some)
                    store_some(sums[f, i, j], s, entry, some)


def _scatter(snapshots: np.ndarray, weights: np.ndarray, sums: np.ndarray | None = None) -> np.ndarray:
    """`weights` are real, [frame or 1, snapshot, place]. The result is added to `sums` if they are given."""
    frames, antennas = snapshots.shape[:2]
    sums = arrays.zeros(frames, antennas, antennas, 2, weights.shape[2]) if sums is None else sums
    planes = arrays.zeros(len(weights), 2, weights[0].size)
    planes[:, 0] = weights.reshape(len(weights), -1)
    _add_scatter(np.ascontiguousarray(snapshots).reshape(frames, antennas, 2, -1), planes, sums)
    return sums


@kernel
def _residual(y: np.ndarray, h: np.ndarray, sent: np.ndarray, residual: np.ndarray) -> None:
    """y − h·sent, on planes with no padding."""
    count = y.shape[3]
    for f, b in np.ndindex(y.shape[:2]):
        for r in range(0, count, LANES):
            left = load_some(y[f, b], r, count - r)
            for u in range(h.shape[1]):
                left -= load_some(h[f, u, b], r, count - r) * load_some(sent[f, u], r, count - r)
            store_some(residual[f, b], r, left, count - r)


def _flat_planes(values: np.ndarray) -> np.ndarray:
    """complex [frame, row, symbol, subcarrier] → [frame, row, 2, element]."""
    rows = values.reshape(*values.shape[:2], -1)
    return layout.complex_planes(rows, rows.shape[2])


def _conditions(block: Irc, y_pilots: np.ndarray, n0: np.ndarray) -> np.ndarray:
    """[frame, 2]: whether the pilots are drowned, and whether all antennas are alive too."""
    drowned, _ = interference.drowned(block.pilots, y_pilots, n0)
    powers = np.mean(np.abs(y_pilots) ** 2, axis=(2, 3))
    return np.stack([drowned, drowned & (powers.min(axis=1) > DEAD * powers.mean(axis=1))], 1)


def _sent_pilots(block: Irc, batch: Batch) -> np.ndarray:
    """As they arrive, with the offsets: [frame, stream, 2, element]."""
    link, sent = block.link, block.link.transmitter.pilots.transpose(2, 0, 1)
    if batch.offsets is not None:
        sent = sent * rotation(batch.offsets, block.pilots.pilot_symbols, link.subcarriers)[:, :, 0]
    return _flat_planes(np.broadcast_to(sent, (len(batch.frames), *sent.shape[-3:])))


def _at_pilot_times(block: Irc, seen: KernelObservation) -> np.ndarray:
    """The channel without its offsets, [frame, stream, antenna, 2, pilot symbol, subcarrier]."""
    link, estimate, offsets = block.link, seen.estimate, seen.batch.offsets
    symbols, weights = estimate.grid[0], block.to_pilot_times(estimate.grid[0])
    if estimate.factors:
        return estimate.factors.mixed(weights @ estimate.factors.shapes)
    used, planes = np.flatnonzero(weights.any(axis=0)), estimate.planes_on((symbols, link.subcarriers))
    picked = (
        planes[..., : symbols * link.subcarriers].reshape(*planes.shape[:4], symbols, -1).take(used, axis=4)
    )
    if offsets is not None:
        back = rotation(-offsets, block.pilots.data_symbols[used], link.subcarriers)
        real, imag = picked[:, :, :, 0], picked[:, :, :, 1]
        picked = np.stack([real * back.real - imag * back.imag, real * back.imag + imag * back.real], 3)
    return np.asarray(weights[:, used] @ picked)


def _smoothed_at_pilot_times(block: Irc, seen: KernelObservation, drowned: np.ndarray) -> np.ndarray:
    """Likewise, of a raw estimate."""
    estimate, symbols, drowned = seen.estimate, seen.estimate.grid[0], drowned.reshape(-1, 1, 1, 1, 1, 1)
    if estimate.factors and estimate.is_first:
        weights = block.to_pilot_times(symbols) @ estimate.factors.shapes
        modes = Taped(Tape(), first_in_delays(seen.batch, estimate.factors).mixed(weights))
    else:
        modes = to_delays(Taped(Tape(), _at_pilot_times(block, seen)))
    noise = estimate.err_var.mean(axis=(1, 2)).reshape(len(drowned), -1, 1, 1, 1, 1) * block.mode_noise(
        symbols
    )
    gains = wiener_gains(modes, np.where(drowned, DROWNED_THRESHOLD * noise, noise))
    return np.asarray(
        smoothed(modes, gains.at_least(drowned * block.plausible) if drowned.any() else gains).value
    )


def _of_pilots(block: Irc, seen: KernelObservation, y_pilots: np.ndarray, drowned: np.ndarray) -> np.ndarray:
    link, batch = block.link, seen.batch
    h = (
        _at_pilot_times(block, seen)
        if block.place.refined
        else _smoothed_at_pilot_times(block, seen, drowned)
    )
    y = batch.remembered("received pilots", lambda: _flat_planes(y_pilots))
    sent = batch.remembered("sent pilots", lambda: _sent_pilots(block, batch))
    _residual(y, np.ascontiguousarray(h).reshape(*h.shape[:4], -1), sent, residual := arrays.empty(*y.shape))
    scatter = _scatter(residual, block.free_pilots[None])
    power = np.einsum("fiis->f", scatter[:, :, :, 0]) / (block.free_pilots.sum() * link.antennas)
    scatter *= np.maximum(batch.n0 / (power + np.float32(TINY)), 1).reshape(-1, 1, 1, 1, 1)
    return scatter


def _add_data(block: Irc, seen: KernelObservation, prior: np.ndarray, scatter: np.ndarray) -> None:
    link, used, symbols = block.link, block.pilots.decodable.astype(np.float32), seen.estimate.grid[0]
    planes = seen.estimate.planes_on((symbols, link.subcarriers))
    mean, variance = seen.moments(prior)
    excess = propagate(
        mean, planes, symbols * link.subcarriers, np.full(len(mean), -1, np.float32), seen.batch.y.copy()
    )
    _scatter(excess, used[None], scatter)
    doubt = np.einsum(
        "futs,ts->fus", variance[..., : used.size].reshape(*variance.shape[:2], *used.shape), used
    )
    if seen.distortion:
        doubt = np.maximum(doubt - seen.distortion.variance[..., None] * used.sum(axis=0), 0)
    middle = planes[..., symbols // 2 * link.subcarriers :][..., : link.subcarriers]
    _scatter(np.moveaxis(middle, 1, 3), doubt, scatter)


@kernel
def _sum_within(
    values: np.ndarray, starts: np.ndarray, stops: np.ndarray, running: np.ndarray, sums: np.ndarray
) -> None:
    for f, row in np.ndindex(values.shape[:2]):
        own, target, start, stop = (
            values[f, row],
            sums[f, row],
            starts[f % len(starts)],
            stops[f % len(stops)],
        )
        for place in range(len(own)):
            running[place + 1] = running[place] + own[place]
        for place in range(len(start)):
            target[place] = running[stop[place]] - running[start[place]]


def _sums(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Along the last axis, over spans [frame or 1, span].

    The result is padded with zeros to whole vectors.
    """
    sums = arrays.zeros(*values.shape[:-1], arrays.padded(starts.shape[1]))
    rows = (each.reshape(len(values), -1, each.shape[-1]) for each in (np.ascontiguousarray(values), sums))
    _sum_within(
        next(rows),
        starts.astype(np.uint32),
        stops.astype(np.uint32),
        np.zeros(values.shape[-1] + 1),
        next(rows),
    )
    return sums


def _averaged(block: Irc, scatter: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`scatter` is by subcarrier, and the results by band."""
    bands = np.arange(len(block.snapshots))
    edges = np.searchsorted(block.band_of, range(len(bands) + 1))
    running = np.append(0, np.cumsum(block.snapshots)).astype(np.float32)
    starts = [bands[::width] for width in block.widths]
    stops = [np.append(each[1:], len(bands)) for each in starts]
    all_starts, all_stops = np.concatenate(starts), np.concatenate(stops)
    eigenvalues, _ = decompose(_sums(scatter, edges[all_starts][None], edges[all_stops][None]), False)
    counts = running[all_stops] - running[all_starts]
    splits = np.cumsum([0, *map(len, starts)])
    misfit = misfits(eigenvalues[..., : len(counts)] / counts, counts, least, splits)

    first, second = block.reaches[np.argmin(misfit, axis=0)].T[:, :, None]
    box, again = (
        ((bands - reach).clip(0), (bands + reach + 1).clip(max=len(bands))) for reach in (first, second)
    )
    in_the_box = running[box[1]] - running[box[0]]
    covariance = _sums(_sums(scatter, edges[box[0]], edges[box[1]]), *again)
    covariance /= _sums(in_the_box[:, None], *again).clip(1)[:, None, None]
    snapshots = np.where(second > 0, np.float32(WINDOW_GAIN) * in_the_box, in_the_box)
    return covariance, np.minimum(snapshots, running[-1])[:, None]


def covariance(
    block: Irc, tape: Tape, seen: KernelObservation, prior: np.ndarray | None, params: Params
) -> np.ndarray:
    bands = len(block.snapshots)
    y_pilots = np.moveaxis(rows_of(seen.batch.samples.pilots_for(block), seen.batch.frames), 3, 1)
    drowned, unguarded = seen.batch.remembered(
        "drowned", lambda: _conditions(block, y_pilots, seen.batch.n0)
    ).T
    least = np.where(unguarded, np.float32(0), np.float32(LEAST_OF_MEDIAN))
    scatter = _of_pilots(block, seen, y_pilots, drowned)
    if block.aided:
        _add_data(block, seen, seen.blank_prior() if prior is None else prior, scatter)
    averaged, snapshots = _averaged(block, scatter, least)

    eigenvalues, vectors = (each[..., :bands] for each in decompose(averaged, True))
    noise = noise_floor(eigenvalues, snapshots, least)
    shrinkage, depth, floor = (Taped(tape, params[name]) for name in ("shrinkage", "depth", "floor"))
    threshold = (shrinkage * (spread.edge(block.link.antennas, snapshots) - 1) + 1) * noise
    shrunk = floor * noise + depth * (eigenvalues - threshold).relu()

    def put_together(values: np.ndarray) -> np.ndarray:
        return layout.natural_complex(_scatter(vectors.swapaxes(2, 3), values), (1, bands))

    def pullback(d_covariance: np.ndarray) -> np.ndarray:
        columns = layout.natural_complex(vectors, (1, bands))
        return np.asarray((columns.conj() * (d_covariance @ columns)).real.sum(axis=3)[:, 0].swapaxes(1, 2))

    return np.asarray(shrunk.linear(put_together, pullback).value)
