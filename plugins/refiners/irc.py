import functools
import math
from collections.abc import Mapping

import numpy as np

from duidd import core
from duidd.core import ChannelEstimate, Cost, Grid, Parameter, Params, Refinement, Tensor, diagonal, scale, tf
from duidd.plugins.refiners import spread
from duidd.plugins.refiners.modes import TINY, delays, to_delays, to_subcarriers, wiener_gains

PILOT_THRESHOLD = 0.5  # of a raw estimate's smoothing; at 1 or more, weak paths would pass for interference
DROWNED_THRESHOLD = 10.0  # times that; one interferer's power swings far more from mode to mode than noise
_PLAUSIBLE_DELAYS = 0.02, 0.08  # in symbols, between which a channel is taken to fade out
LEAST_OF_MEDIAN = 0.3  # keeps a weak antenna from passing for the noise
DEAD = 0.01  # of the antennas' mean power
WINDOW_GAIN = 1.3  # a triangular window holds this many times the snapshots of the box that it is made from
_SUBCARRIERS_A_BAND = {False: 6, True: 3}  # from the pilots alone, and with soft symbols


class Irc(core.Refiner):
    """Interference rejection: estimates the covariance of noise and interference over the antennas.

    Its *snapshots* are what the channel estimate leaves of the pilots and, from the second stage on, of the
    soft symbols. Their outer products are summed in narrow bands, and averaged over a window of bands. Each
    frame chooses its window, by how well each width would predict fresh snapshots. An eigenvalue λ then
    becomes floor·σ² + depth·max(λ − σ²·(1 + shrinkage·(edge − 1)), 0), where σ² is the noise and `edge` the
    largest that white noise would give. So white noise stays white.

    Where interference *drowns* the pilots, no mode of a stream stands out from it, and the stream would be
    rejected as one more interferer. There every plausible delay is taken out of the first snapshots.

    Only these three parameters have a gradient; none flows back through the snapshots.
    """

    name = "irc"
    estimates = "noise"
    mixes_modulations = True
    jit = False

    @property
    def aided(self) -> bool:
        return self.place.stage > 1

    @functools.cached_property
    def band_of(self) -> np.ndarray:
        """Each subcarrier's band."""
        subcarriers = self.link.subcarriers
        return (
            np.arange(subcarriers) * math.ceil(subcarriers / _SUBCARRIERS_A_BAND[self.aided]) // subcarriers
        )

    @functools.cached_property
    def free_pilots(self) -> np.ndarray:
        """[pilot symbol, subcarrier]: 1 where no data are sent."""
        free, pilots = np.ones((self.link.symbols, self.link.subcarriers), np.float32), self.pilots
        free[pilots.data_symbols] -= pilots.carries_data
        return free[pilots.pilot_symbols]

    @functools.cached_property
    def snapshots(self) -> np.ndarray:
        """In each band."""
        counts = self.free_pilots.sum(axis=0) + self.aided * self.pilots.decodable.sum(axis=0)
        return np.bincount(self.band_of, counts).clip(1).astype(np.float32)

    @functools.cached_property
    def widths(self) -> np.ndarray:
        """In bands: 1, 2, 4 and so on, up to all."""
        return 2 ** np.arange(1 + math.ceil(math.log2(len(self.snapshots))))

    @functools.cached_property
    def reaches(self) -> np.ndarray:
        """[width, 2]: two sums over ±reach, one after the other, are a window as wide as a block of bands."""
        reaches = np.floor(0.36 * self.widths[:, None] + [0.3, 0]).astype(np.int32)
        reaches[-1] = len(self.snapshots), 0
        return reaches

    @functools.cached_property
    def plausible(self) -> np.ndarray:
        """Each mode's gain under drowned pilots. A soft edge keeps an interferer on its own subcarriers."""
        places, (full, none) = delays(self.link.subcarriers), _PLAUSIBLE_DELAYS
        faded = ((places / (2 * places.max() + 2) - full) / (none - full)).clip(0, 1)
        return np.cos(np.pi / 2 * faded).astype(np.float32) ** 2

    def to_pilot_times(self, symbols: int) -> np.ndarray:
        """[pilot symbol, symbol]: a line through the two nearest of an estimate's symbols."""
        return self.pilots.line_through(self.pilots.data_symbols[:symbols], self.pilots.pilot_symbols)

    def mode_noise(self, symbols: int) -> float:
        """Of a raw estimate at one pilot symbol, over its error variance."""
        occasions = self.pilots.time_weights(0).shape[1] if symbols > 1 else 1
        return PILOT_THRESHOLD * self.pilots.density * occasions

    def parameters(self) -> Mapping[str, Parameter]:
        return {
            "shrinkage": Parameter(1.0, low=0.0),
            "depth": Parameter(1.0, low=0.0),
            "floor": Parameter(1.0, low=0.1),
        }

    def refine(self, grid: Grid, estimate: ChannelEstimate, prior: Tensor, params: Params) -> Refinement:
        powers = tf.reduce_mean(core.abs2(grid.y_pilots), [1, 2])
        drowned = self._drowned(grid, powers)
        # Interferers may fill most directions, so the median tells the noise only if an antenna is dead.
        all_alive = tf.reduce_min(powers, 1) > DEAD * tf.reduce_mean(powers, 1)
        least = tf.where(drowned & all_alive, 0.0, LEAST_OF_MEDIAN)
        scatter = self._of_pilots(grid, estimate, drowned)
        if self.aided:
            scatter += self._of_data(grid, estimate.h, prior)
        by_subcarrier = tf.transpose(tf.stop_gradient(scatter), [1, 0, 2, 3])
        by_band = tf.math.unsorted_segment_sum(by_subcarrier, self.band_of, len(self.snapshots))
        covariance, snapshots = self._averaged(tf.transpose(by_band, [1, 0, 2, 3]), least)

        eigenvalues, vectors = tf.linalg.eigh(covariance)
        eigenvalues = tf.linalg.matrix_transpose(tf.math.real(eigenvalues))  # [frame, antenna, band]
        noise = spread.noise_floor(eigenvalues, snapshots, least)
        threshold = noise * (1 + params["shrinkage"] * (spread.edge(self.link.antennas, snapshots) - 1))
        shrunk = params["floor"] * noise + params["depth"] * tf.nn.relu(eigenvalues - threshold)
        weighed = scale(vectors, tf.linalg.matrix_transpose(shrunk)[:, :, None])
        return Refinement(estimate, tf.matmul(weighed, vectors, adjoint_b=True)[:, None])

    def _drowned(self, grid: Grid, powers: Tensor) -> Tensor:
        """bool [frame]: noise and interference are 20 times the power in the cleanest direction.

        That is measured on four bands of 12 subcarriers, with every antenna brought to one power, and among
        as many directions as have three snapshots each.
        """
        link, width = self.link, min(12, self.link.subcarriers)
        probes = np.linspace(0, link.subcarriers - width, 4).astype(int)[:, None] + np.arange(width)
        levelled = scale(grid.y_pilots, tf.math.divide_no_nan(1.0, tf.sqrt(powers))[:, None, None])
        probed, count = tf.gather(levelled, probes, axis=2), width * len(self.free_pilots)
        silent = tf.cast(tf.linalg.diag(tf.cast(powers == 0, tf.float32)), tf.complex64)[:, None]
        covariance = tf.einsum("ftpsi,ftpsj->fpij", probed, tf.math.conj(probed)) / count + silent
        eigenvalues = tf.math.real(tf.linalg.eigvalsh(covariance))
        cleanest = tf.reduce_mean(eigenvalues[..., -int(np.clip(count // 3, 1, link.antennas))], 1)
        empty = self.free_pilots * ~self.pilots.sent().any(axis=2)
        on_empty = tf.einsum("ftsb,ts->f", core.abs2(grid.y_pilots), tf.constant(empty)) / max(empty.sum(), 1)
        return tf.maximum(grid.n0, on_empty / link.antennas) > 20 * cleanest * tf.reduce_mean(powers, 1)

    def _of_pilots(self, grid: Grid, estimate: ChannelEstimate, drowned: Tensor) -> Tensor:
        """Σ r·rᴴ on each subcarrier.

        An estimate takes up some of its pilots' noise, which N0 makes up for.
        """
        h = tf.broadcast_to(estimate.h, [*estimate.h.shape[:2], self.link.subcarriers, *estimate.h.shape[3:]])
        symbols, rotation = h.shape[1], grid.rotation
        if rotation is not None:
            h *= tf.math.conj(tf.gather(rotation, self.pilots.data_symbols[:symbols], axis=1))[:, :, :, None]
        h = tf.einsum("pt,ftsbu->fpsbu", tf.constant(self.to_pilot_times(symbols), tf.complex64), h)
        if not self.place.refined:
            modes = to_delays(h)
            noise = tf.reduce_mean(estimate.err_var, [1, 2])[:, None, None, None] * self.mode_noise(symbols)
            drowned = drowned[:, None, None, None, None]
            gains = wiener_gains(modes, noise * tf.where(drowned, DROWNED_THRESHOLD, 1.0))
            gains = tf.maximum(gains, tf.where(drowned, self.plausible[:, None, None], 0.0))
            h -= to_subcarriers(scale(modes, 1 - gains))
        sent = (
            grid.pilots
            if rotation is None
            else grid.pilots * tf.gather(rotation, self.pilots.pilot_symbols, axis=1)
        )
        scatter = _scatter(scale(grid.y_pilots - core.matvec(h, sent), self.free_pilots[..., None]))
        power = tf.reduce_sum(diagonal(scatter), [1, 2]) / (self.free_pilots.sum() * self.link.antennas)
        return scale(scatter, tf.maximum(grid.n0 / (power + TINY), 1)[:, None, None, None])

    def _of_data(self, grid: Grid, h: Tensor, prior: Tensor) -> Tensor:
        """The expectation of Σ r·rᴴ over the symbols' beliefs.

        Their doubt goes through the middle symbol's h. Detectors count a distortion apart, so it is taken off
        the doubt, as far as that reaches: no eigenvalue can then turn negative.
        """
        mean, variance = core.moments(prior, self.link.modulation)
        used = self.pilots.decodable[..., None].astype(np.float32)
        doubt = tf.reduce_sum(variance * used, 1)[:, :, None]
        if grid.distortion is not None:
            doubt = tf.nn.relu(doubt - grid.distortion.variance[:, None, None] * used.sum(axis=0)[:, None])
        middle = h[:, h.shape[1] // 2]
        return _scatter(scale(grid.y - core.matvec(h, mean), used)) + scale(
            middle, doubt
        ) @ tf.linalg.adjoint(middle)

    def _averaged(self, scatter: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
        """Each band's covariance over the frame's best window, and its snapshots [frame, 1, band]."""
        misfits = []
        for width in self.widths:
            blocks = np.arange(len(self.snapshots)) // width
            counts = np.bincount(blocks, self.snapshots).astype(np.float32)
            sums = tf.math.segment_sum(tf.transpose(scatter, [1, 0, 2, 3]), blocks)
            eigenvalues = tf.transpose(tf.math.real(tf.linalg.eigvalsh(sums)), [1, 2, 0]) / counts
            misfits.append(spread.misfit(eigenvalues, counts, least))
        first, second = tf.unstack(tf.gather(self.reaches, tf.argmin(tf.stack(misfits), 0)), axis=1)
        in_the_box = _summed(tf.tile(self.snapshots[None], [scatter.shape[0], 1]), first)
        covariance = scale(
            _summed(_summed(scatter, first), second), 1 / _summed(in_the_box, second)[..., None, None]
        )
        snapshots = tf.where(second[:, None] > 0, WINDOW_GAIN * in_the_box, in_the_box)
        return covariance, tf.minimum(snapshots, self.snapshots.sum())[:, None]

    def cost(self) -> Cost:
        """A band's eigendecomposition takes about 40·B³, and the eigenvalues of two blocks 8·B³ each."""
        link, bands = self.link, len(self.snapshots)
        b, u = link.antennas, link.users
        each_snapshot = 4 * b * u + 2 * b * (b + 1)
        each_band = (40 + 2 * 8 + 2 + 4) * b**3  # the last two: putting it together again, and inverting it
        doubt = self.aided * link.subcarriers * u * 2 * b * (b + 1)
        probes = (not self.place.coloured) * 4 * (12 * len(self.free_pilots) * 2 * b * (b + 1) + 8 * b**3)
        operations = float(self.snapshots.sum()) * each_snapshot + doubt + probes + bands * each_band
        return Cost(operations=operations, memory_bits=32 * bands * b**2)


def _scatter(residual: Tensor) -> Tensor:
    return tf.einsum("ftsi,ftsj->fsij", residual, tf.math.conj(residual))


def _summed(values: Tensor, reach: Tensor) -> Tensor:
    """Over the bands within each frame's `reach`, along axis 1."""
    wide = tf.cast(values, tf.complex128 if values.dtype.is_complex else tf.float64)
    running, bands = tf.cumsum(tf.concat([0 * wide[:, :1], wide], 1), 1), tf.range(values.shape[1])
    after = tf.minimum(bands + reach[:, None] + 1, values.shape[1])
    before = tf.maximum(bands - reach[:, None], 0)
    return tf.cast(
        tf.gather(running, after, batch_dims=1) - tf.gather(running, before, batch_dims=1), values.dtype
    )
