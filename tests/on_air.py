"""Waveforms, an impairment and refiners as an outsider would write them, on public names alone."""

import numpy as np

from duidd import core
from duidd.core import ops, tf


def clipped(values, level):
    samples = np.fft.ifft(values, norm="ortho")
    return np.fft.fft(samples * np.minimum(1, level / (np.abs(samples) + 1e-9)), norm="ortho")


class Clip(core.Waveform):
    name = "clip"

    class Options(core.Options):
        level: float = 1.2

    def send(self, grid):
        return clipped(grid, self.options.level) / np.sqrt(1 - np.exp(-(self.options.level**2)))


class Limiter(core.Impairment):
    name = "limiter"

    class Options(core.Options):
        level: float = 1.6

    def apply(self, samples, random):
        return clipped(samples, self.options.level)


class Overlay(core.Waveform):
    """A known sequence on top of the symbols."""

    name = "overlay"

    def sequence(self):
        link = self.link
        turns = np.random.default_rng(0).random((link.data_symbols, link.subcarriers, link.users))
        return 0.6 * np.exp(2j * np.pi * turns[..., self.streams]).astype(np.complex64)

    def send(self, grid):
        data = self.pilots.data_symbols
        grid[:, :, data] = 0.8 * grid[:, :, data] + self.sequence().transpose(2, 0, 1)
        return grid

    def to_elements(self, mean, variance):
        return core.scale(mean, 0.8) + ops.constant(self.sequence()), 0.64 * variance

    def to_symbols(self, estimate, precision, mean, variance):
        return core.scale(estimate - ops.constant(self.sequence()), 1 / 0.8), 0.64 * precision


class PilotsWithin(Overlay):
    name = "pilots_within"
    carries_pilots = True


class Correlate(core.Estimator):
    """For a flat channel behind `pilots_within`."""

    name = "correlate"
    needs_pilot_symbols = False

    def estimate(self, y_pilots, n0):
        link, sequence = self.link, self.link.waveforms[0].sequence()
        h = np.einsum("fbts,tsu->fub", y_pilots, sequence.conj()) / (0.36 * link.resource_elements)
        err_var = (n0[:, None, None] + link.users) / (0.36 * link.resource_elements)
        return h[..., None, None], np.broadcast_to(err_var, (len(h), link.users, 1))


class Meddle(core.Refiner):
    """Of no use, but each of its results depends on a parameter and on all that a refiner is given."""

    name = "meddle"
    estimates = "distortion"
    uses_pilots = False
    mixes_modulations = True

    def parameters(self):
        return {name: core.Parameter(0.05) for name in ("samples", "mean", "variance")}

    def refine(self, grid, estimate, prior, params):
        mean, variance = core.moments(prior, self.link.modulation)
        y = grid.first_y + core.scale(core.matvec(estimate.h, mean) - grid.y, params["samples"])
        spread = params["variance"] * tf.reduce_mean(variance, [1, 2]) + grid.distortion.variance / 2
        if grid.bussgang:
            spread += 0.1 * tf.reduce_mean(grid.bussgang.noise, 1, keepdims=True)
        return core.Refinement(
            estimate, y=y, distortion=core.Distortion(spread, core.scale(mean, params["mean"]))
        )

    def cost(self):
        return core.Cost(operations=1)


BLOCKS = Clip, Limiter, Overlay, PilotsWithin, Correlate, Meddle
