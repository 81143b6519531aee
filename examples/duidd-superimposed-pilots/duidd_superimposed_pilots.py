"""Pilots on top of the data, with no symbols of their own, for a channel that stands still in a frame."""

import functools

import numpy as np
import pydantic

from duidd import core
from duidd.core import ops, tf

WEAKEST_MODE = 1e-4  # of the strongest one's power
LEAST_NOISE = 1e-3  # keeps the refiner's matrices invertible in float32


def modes_of(covariance):
    """B [subcarrier, mode] with B·Bᴴ = covariance, so that a channel is B times white weights."""
    powers, vectors = np.linalg.eigh(covariance)
    strong = powers > WEAKEST_MODE * powers[-1]
    return (vectors[:, strong] * np.sqrt(powers[strong])).astype(np.complex64)


def require_still(block):
    if block.link.time_varying:
        raise core.InputError(f"the {block.kind} '{block.name}' needs a channel that stands still in a frame")


class Superimposed(core.Waveform):
    """Sends √(1 − share)·symbol + √share·pilot on every element."""

    name = "superimposed"
    carries_pilots = True

    class Options(core.Options):
        share: float = pydantic.Field(0.2, gt=0, lt=1, description="the pilots' share of the power")

    def __init__(self, options, link, streams):
        super().__init__(options, link, streams)
        if link.users > link.symbols:
            raise core.InputError(f"the waveform '{self.name}' needs at least as many data_symbols as users")
        # Each user turns at its own rate over the symbols, so the users are orthogonal on every subcarrier.
        # A chirp across the subcarriers keeps the peaks in time low.
        symbol, subcarrier, user = np.ix_(range(link.symbols), range(link.subcarriers), streams)
        turns = user * symbol / link.symbols + subcarrier**2 / (2 * link.subcarriers)
        self.sequence = (np.sqrt(options.share) * np.exp(2j * np.pi * turns)).astype(np.complex64)
        self.data_power = 1 - options.share

    def send(self, grid):
        return self.data_power**0.5 * grid + self.sequence.transpose(2, 0, 1)

    def to_elements(self, mean, variance):
        mean = core.scale(mean, self.data_power**0.5) + ops.constant(self.sequence)
        return mean, self.data_power * variance

    def to_symbols(self, estimate, precision, mean, variance):
        estimate = core.scale(estimate - ops.constant(self.sequence), self.data_power**-0.5)
        return estimate, self.data_power * precision

    def cost(self):
        return core.Cost(operations=3 * len(self.streams) * self.link.resource_elements)


class Despread(core.Estimator):
    """Correlates with the superimposed pilots, and smooths across subcarriers. The data count as noise."""

    name = "despread"
    needs_pilot_symbols = False

    def __init__(self, options, link, statistics):
        super().__init__(options, link, statistics)
        require_still(self)
        linear = [each for each in link.waveforms if each.is_linear]
        if not (linear and isinstance(linear[-1], Superimposed)):
            raise core.InputError(
                f"the estimator '{self.name}' needs 'superimposed' as the last linear waveform"
            )
        self.waveform = linear[-1]

    @classmethod
    def example_link(cls):
        return {"waveform": "superimposed[share=0.5]", "data_symbols": 14, "bits_per_symbol": 2}

    @functools.cached_property
    def modes(self):
        return modes_of(self.covariance())

    def estimate(self, y_pilots, n0):
        energy = self.waveform.options.share * self.link.symbols  # of a user's pilots on one subcarrier
        raw = np.einsum("fbts,tsu->fubs", y_pilots, self.waveform.sequence.conj()) / energy
        noise = (n0[:, None, None] + self.link.users * self.waveform.data_power) / energy
        weights = 1 / (np.sum(np.abs(self.modes) ** 2, axis=0) + noise)  # [frame, 1, mode]
        h = (raw @ self.modes.conj() * weights[:, None]) @ self.modes.T
        err_var = (noise * weights) @ np.abs(self.modes.T) ** 2
        return h[:, :, :, None], err_var.repeat(self.link.users, axis=1)

    def cost(self):
        link = self.link
        return core.Cost(
            operations=4
            * link.users
            * link.antennas
            * link.subcarriers
            * (link.symbols + 2 * link.subcarriers)
        )


class Reestimate(core.Refiner):
    """The linear MMSE estimate of all users' channels together, from all that is known of what they sent.

    The mean of each element serves as its pilot, and its variance as noise. Pilot symbols count too, if the
    link has any. A subcarrier is left out of its own estimate, so that no wrong symbol confirms itself.
    """

    name = "reestimate"
    jit = False  # XLA takes long to compile the inverses

    class Options(core.Options):
        delay_spread: float = pydantic.Field(
            300e-9, ge=0, description="of the exponential profile assumed, in s"
        )

    def __init__(self, options, link, place):
        self.uses_pilots = not link.carries_pilots
        super().__init__(options, link, place)
        require_still(self)
        frequencies = link.subcarrier_spacing_hz * np.arange(link.subcarriers)
        apart = frequencies[:, None] - frequencies
        self.modes = modes_of(1 / (1 + 2j * np.pi * options.delay_spread * apart))

    @classmethod
    def example_link(cls):
        return Despread.example_link() | {"csi": "despread"}

    def parameters(self):
        return {"doubt": core.Parameter(1.0, low=0.0)}

    def refine(self, grid, estimate, prior, params):
        if grid.rotation is not None:
            raise core.InputError(f"the refiner '{self.name}' cannot follow frequency or timing offsets")
        mean, variance = core.moments(prior)  # of the elements, so with any superimposed pilots
        n0 = grid.n0[:, None, None, None] + LEAST_NOISE
        noise = n0 + params["doubt"] * tf.reduce_sum(variance, 3, keepdims=True)
        gram, matched = correlations(mean, grid.y, noise)
        if self.uses_pilots:
            of_pilots = correlations(tf.cast(grid.pilots, tf.complex64)[None], grid.y_pilots, n0)
            gram, matched = gram + of_pilots[0], matched + of_pilots[1]

        h, error = self.smoothed(gram, matched)
        # With the error's covariance P, a subcarrier's own samples are taken out again by (I − P·XᴴX)⁻¹.
        without_own = tf.linalg.inv(tf.eye(self.link.users, dtype=tf.complex64) - error @ gram)
        h, error = without_own @ (h - error @ matched), without_own @ error
        h, err_var = tf.linalg.matrix_transpose(h)[:, None], tf.nn.relu(core.diagonal(error))[:, None]

        is_told = tf.reduce_all(grid.first_estimate.err_var == 0, [1, 2, 3], keepdims=True)  # perfect CSI
        return core.ChannelEstimate(
            tf.where(is_told[..., None], estimate.h, h), tf.where(is_told, 0.0, err_var)
        )

    def smoothed(self, gram, matched):
        """The channel [frame, subcarrier, user, antenna] and its error's covariance over the users."""
        modes, users, count = self.modes, self.link.users, self.modes.shape[1]
        pairs = modes.conj()[:, :, None] * modes[:, None]  # [subcarrier, mode, mode]
        precision = tf.reshape(tf.einsum("fsuv,smn->fumvn", gram, pairs), [-1, users * count, users * count])
        covariance = tf.linalg.inv(precision + tf.eye(users * count, dtype=tf.complex64))
        covariance = tf.reshape(covariance, [-1, users, count, users, count])
        weights = tf.einsum("fumvn,fvnb->fumb", covariance, tf.einsum("fsvb,sn->fvnb", matched, modes.conj()))
        return tf.einsum("fumb,sm->fsub", weights, modes), tf.einsum(
            "fumvn,smn->fsuv", covariance, pairs.conj()
        )

    def cost(self):
        """The correlations, the way to the modes and back, and the two inverses."""
        link, users, count = self.link, self.link.users, self.modes.shape[1]
        correlating = link.symbols * users * (users + link.antennas)
        smoothing = 2 * users * count * (users * count + link.antennas)
        leaving_out = users**2 * (3 * users + 2 * link.antennas)
        solving = (users * count) ** 2 * (users * count + link.antennas)
        return core.Cost(
            operations=4 * (link.subcarriers * (correlating + smoothing + leaving_out) + solving)
        )


def correlations(sent, y, noise):
    """XᴴX and Xᴴy over each subcarrier's symbols, weighted by 1/noise: [frame, subcarrier, user, …]."""
    weighted = tf.math.conj(core.scale(sent, 1 / noise))
    sent = tf.broadcast_to(sent, weighted.shape)
    return tf.einsum("ftsu,ftsv->fsuv", weighted, sent), tf.einsum("ftsu,ftsb->fsub", weighted, y)
