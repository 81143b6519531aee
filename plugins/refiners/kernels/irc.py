"""`irc`, step by step as its definition has it. Matrices are planes [frame, antenna, antenna, 2, place]."""

import functools
from typing import NamedTuple

import numpy as np

from duidd.core import Params
from duidd.core.air import layout
from duidd.core.air.factored import Turns
from duidd.core.air.transmit import propagate
from duidd.core.engines.kernels.batch import Batch, rows_of
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.frontend import interference
from duidd.core.maths.offsets import rotation
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline, kernel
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
    if not drowned.any():
        return np.zeros((len(n0), 2), bool)
    powers = np.mean(np.abs(y_pilots) ** 2, axis=(2, 3))
    return np.stack([drowned, drowned & (powers.min(axis=1) > DEAD * powers.mean(axis=1))], 1)


def _sent_pilots(block: Irc, batch: Batch) -> np.ndarray:
    """As they arrive, with the offsets: [frame, stream, 2, element]."""
    link, sent = block.link, block.link.transmitter.pilots.transpose(2, 0, 1)
    if batch.offsets is not None:
        sent = sent * Turns.of(batch.offsets, block.pilots, link.subcarriers).on_pilots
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


class _Blocks(NamedTuple):
    """The bands in blocks of each width, one width after another."""

    edges: np.ndarray  # of the bands, in subcarriers
    starts: np.ndarray  # [block], in bands
    stops: np.ndarray
    snapshots: np.ndarray  # [block]
    splits: np.ndarray  # where each width's blocks begin, and the last end


@functools.lru_cache(maxsize=256)
def _blocks(block: Irc) -> _Blocks:
    bands, running = np.arange(len(block.snapshots)), np.append(0, np.cumsum(block.snapshots))
    firsts = [bands[::width] for width in block.widths]
    starts, counts = np.concatenate(firsts), list(map(len, firsts))
    stops = np.minimum(starts + block.widths.repeat(counts), len(bands))
    edges, snapshots = (
        np.searchsorted(block.band_of, np.arange(len(bands) + 1)),
        running[stops] - running[starts],
    )
    return _Blocks(edges, starts, stops, snapshots.astype(np.float32), np.cumsum([0, *counts]))


@kernel
def _sum_blocks(rows: np.ndarray, blocks: _Blocks, running: np.ndarray, sums: np.ndarray) -> None:
    """Of [row, subcarrier]. `running` gets each row's sum up to each band."""
    for row in range(len(rows)):
        own, so_far, target = rows[row], running[row], sums[row]
        so_far[0] = 0
        for band in range(len(blocks.edges) - 1):
            total = 0.0
            for s in range(blocks.edges[band], blocks.edges[band + 1]):
                total += own[np.uint64(s)]
            so_far[band + 1] = so_far[band] + total
        for place in range(len(blocks.starts)):
            target[place] = so_far[np.uint64(blocks.stops[place])] - so_far[np.uint64(blocks.starts[place])]
        target[len(blocks.starts) :] = 0


@inline
def _within(running: np.ndarray, band: int, reach: int) -> float:
    return (
        running[np.uint64(min(band + reach + 1, len(running) - 1))] - running[np.uint64(max(band - reach, 0))]
    )


@inline
def _run_through_box(running: np.ndarray, reach: int, result: np.ndarray) -> None:
    result[0] = 0
    for band in range(len(running) - 1):
        result[band + 1] = result[band] + _within(running, band, reach)


@kernel
def _windows(
    running: np.ndarray,
    counts: np.ndarray,
    reaches: np.ndarray,
    room: np.ndarray,
    means: np.ndarray,
    snapshots: np.ndarray,
) -> None:
    """The means [frame, row, band] over each frame's window, from `running` sums and the bands' `counts`."""
    counted, boxed, scales = room[0], room[1], room[2]
    counted[0] = 0
    for band in range(len(counts)):
        counted[band + 1] = counted[band] + counts[band]
    for f in range(len(running)):
        first, second = reaches[f, 0], reaches[f, 1]
        _run_through_box(counted, first, boxed)
        for band in range(len(counts)):
            scales[band] = 1 / _within(boxed, band, second)
            snapshots[f, 0, band] = min(
                _within(counted, band, first) * (WINDOW_GAIN if second else 1), counted[-1]
            )
        for row in range(running.shape[1]):
            _run_through_box(running[f, row], first, boxed)
            for band in range(len(counts)):
                means[f, row, band] = _within(boxed, band, second) * scales[band]
            means[f, row, len(counts) :] = 0


def _averaged(block: Irc, scatter: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`scatter` is by subcarrier, and the results by band."""
    blocks, bands, (frames, *matrix, subcarriers) = _blocks(block), len(block.snapshots), scatter.shape
    rows, count = scatter.reshape(-1, subcarriers), len(blocks.starts)
    running, sums = np.empty((len(rows), bands + 1)), arrays.empty(frames, *matrix, arrays.padded(count))
    _sum_blocks(rows, blocks, running, sums.reshape(len(rows), -1))
    eigenvalues = decompose(sums, False)[0][..., :count] / blocks.snapshots
    reaches = block.reaches[misfits(eigenvalues, blocks.snapshots, least, blocks.splits).argmin(axis=0)]

    means, snapshots = (
        arrays.empty(frames, *matrix, arrays.padded(bands)),
        np.empty((frames, 1, bands), np.float32),
    )
    by_frame = running.reshape(frames, -1, bands + 1), means.reshape(frames, -1, means.shape[-1])
    _windows(by_frame[0], block.snapshots, reaches, np.empty((3, bands + 1)), by_frame[1], snapshots)
    return means, snapshots


def covariance(
    block: Irc, tape: Tape, seen: KernelObservation, prior: np.ndarray | None, params: Params
) -> np.ndarray:
    bands = len(block.snapshots)
    y_pilots = rows_of(seen.batch.samples.pilots_for(block), seen.batch.frames).transpose(0, 3, 1, 2)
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
