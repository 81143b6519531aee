from typing import Any, NamedTuple

import numpy as np
import pydantic

from duidd import core
from duidd.core import Cost, LinkShape, Observation, Params, Place, Tensor, tf

PRIOR_CLIP = 100.0  # the prior is added and subtracted again, which a larger one would not survive
LEAST_VARIANCE = 0.005  # of an axis, as the search looks ahead
_BARRED = 1e30


class Level(NamedTuple):
    """One real axis of one stream. Level 2u is the real part of stream u, and 2u + 1 its imaginary part."""

    amplitudes: np.ndarray  # rising, and evenly spaced
    bits: np.ndarray  # [amplitude, bit of the axis]

    @classmethod
    def of(cls, bits_per_symbol: int) -> "Level":
        amplitudes, first = np.unique(core.constellation(bits_per_symbol).real, return_index=True)
        return cls(amplitudes, core.bit_table(bits_per_symbol)[first, ::2])


class _Paths(NamedTuple):
    """Decisions from the last level down to some level."""

    choices: Tensor  # int32 [element, path, level decided]: places among the amplitudes
    metric: Tensor  # [element, path]


class Tree(core.Detector):
    """A breadth-first list search that uses the prior: K-best, one real axis at a time.

    It minimises |y − h·x|² − log P(x). While a path is incomplete, the undecided axes count as Gaussian with
    the prior's mean and variance, as in MMSE-PIC. For each bit one more path is tried: it leaves the best
    one at that bit, and goes on greedily. So every max-log LLR has both its hypotheses, and none is clipped.
    """

    name = "tree"
    mixes_modulations = True
    needs_symbols = True
    extrinsic = False  # a bit's prior helps to choose the paths
    jit = False

    class Options(core.Options):
        paths: int = pydantic.Field(16, ge=1, le=4096, description="kept at each level")

    def __init__(self, options: Any, link: LinkShape, place: Place) -> None:
        super().__init__(options, link, place)
        self.levels = [Level.of(bits) for bits in np.repeat(np.broadcast_to(link.modulation, link.users), 2)]

    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        users, size = self.link.users, len(self.levels)
        gram = tf.broadcast_to(_real_matrix(observation.gram), [*prior.shape[:3], size, size])
        gram = tf.reshape(gram, [-1, size, size])
        matched = tf.stack([tf.math.real(observation.matched), tf.math.imag(observation.matched)], -1)
        matched = tf.reshape(matched, [-1, size])
        clipped = tf.reshape(
            tf.clip_by_value(prior, -PRIOR_CLIP, PRIOR_CLIP), [matched.shape[0], users, -1, 2]
        )
        priors = tf.reshape(
            tf.linalg.matrix_transpose(clipped), [matched.shape[0], size, -1]
        )  # [element, level, bit]

        choices = _Search(self.levels, *map(tf.stop_gradient, (gram, matched, priors))).run(
            self.options.paths
        )
        x = _amplitudes(self.levels, choices)  # [element, path, level]
        bits = self._bits(choices)  # [element, path, level, bit]
        metric = tf.reduce_sum(x * (x @ gram - 2 * matched[:, None]), -1)
        metric = (metric - tf.reduce_sum(bits * priors[:, None], [2, 3]))[:, :, None, None]
        zero, one = (tf.reduce_min(tf.where(bits == value, metric, _BARRED), 1) for value in (0, 1))
        llr = tf.where(one < _BARRED, zero - one - priors, 0)  # a stream may lack the last bits
        return tf.reshape(
            tf.linalg.matrix_transpose(tf.reshape(llr, [-1, users, 2, priors.shape[2]])), prior.shape
        )

    def _bits(self, choices: Tensor) -> Tensor:
        most = self.link.bits_per_symbol // 2
        tables = [np.pad(level.bits, ((0, 0), (0, most - level.bits.shape[1]))) for level in self.levels]
        picked = [tf.gather(np.float32(table), choices[..., number]) for number, table in enumerate(tables)]
        return tf.stack(picked, 2)

    def cost(self) -> Cost:
        """A Cholesky factor; then for each path a centre and two products a child."""
        work, size = core.DetectorWork(self), len(self.levels)
        listed, greedy, search = 1, 0, 0
        for decided, level in enumerate(reversed(self.levels)):
            greedy += level.bits.shape[1]
            search += (listed + greedy) * (decided + 2 * len(level.amplitudes))
            listed = min(listed * len(level.amplitudes), self.options.paths)
        factors = (self.link.coherence if self.place.has_prior else 1) * (size**3 / 6 + size**2)
        own = factors + self.link.coherence * (size**2 / 2 + search)
        return work.with_prior(own) if self.place.has_prior else work.without_prior(own)


def _real_matrix(matrix: Tensor) -> Tensor:
    """Of the real system, whose unknown 2u is Re xᵤ and 2u + 1 is Im xᵤ."""
    real, imag = tf.math.real(matrix), tf.math.imag(matrix)
    rows = tf.stack([tf.stack([real, -imag], -1), tf.stack([imag, real], -1)], -3)
    return tf.reshape(rows, [*matrix.shape[:-2], 2 * matrix.shape[-1], -1])


def _amplitudes(levels: list[Level], choices: Tensor) -> Tensor:
    """Of choices for the last levels."""
    decided = levels[len(levels) - choices.shape[-1] :]
    lowest = np.array([level.amplitudes[0] for level in decided], np.float32)
    spacing = np.array([level.amplitudes[1] - level.amplitudes[0] for level in decided], np.float32)
    return lowest + spacing * tf.cast(choices, tf.float32)


class _Search:
    """With D = 1/(2·variance) and G + D = RᵀR, the metric is |target − R·x|² − D·(x − mean)² − log P(x)."""

    def __init__(self, levels: list[Level], gram: Tensor, matched: Tensor, priors: Tensor) -> None:
        self._levels, self._own_terms = levels, []  # each level's last two terms, [element, amplitude]
        means, weights = [], []
        for level, prior in zip(levels, tf.unstack(priors, axis=1), strict=True):
            prior = prior[:, : level.bits.shape[1]]
            mean, variance = core.axis_moments(prior)
            means.append(mean)
            weights.append(0.5 / tf.maximum(variance, LEAST_VARIANCE))
            gaussian = weights[-1][:, None] * (level.amplitudes - mean[:, None]) ** 2
            self._own_terms.append(-gaussian - prior @ np.float32(level.bits.T))
        mean, weight = tf.stack(means, 1), tf.stack(weights, 1)
        lower = tf.linalg.cholesky(tf.cast(gram, tf.float64) + tf.linalg.diag(tf.cast(weight, tf.float64)))
        self._root = tf.cast(tf.linalg.matrix_transpose(lower), tf.float32)
        right_side = (matched + weight * mean)[..., None]
        self._target = tf.linalg.triangular_solve(tf.cast(lower, tf.float32), right_side)[..., 0]

    def run(self, paths: int) -> Tensor:
        """The choices of the list's paths, and of those that leave the best."""
        elements = self._target.shape[0]
        listed = empty = _Paths(tf.zeros([elements, 1, 0], tf.int32), tf.zeros([elements, 1]))
        for number in reversed(range(len(self._levels))):
            children = self._children(listed, number)
            flat = tf.reshape(children, [elements, -1])
            negated, places = tf.math.top_k(-flat, min(paths, flat.shape[1]))
            parents = tf.gather(listed.choices, places // children.shape[2], batch_dims=1)
            listed = _Paths(tf.concat([places[..., None] % children.shape[2], parents], 2), -negated)
        return tf.concat([listed.choices, self._leaving(listed.choices[:, :1], empty)], 1)

    def _leaving(self, best: Tensor, empty: _Paths) -> Tensor:
        """For each bit, the path that follows `best` up to its level, flips it, and then goes on greedily."""
        greedy = empty.choices[:, :0]
        for number, level in reversed(list(enumerate(self._levels))):
            starts = tf.tile(best[..., number + 1 :], [1, level.bits.shape[1], 1])
            agrees = tf.gather(level.bits, best[:, 0, number])[..., None] == level.bits.T
            children = self._children(_Paths(tf.concat([starts, greedy], 1), empty.metric), number)
            barred = tf.pad(agrees, [[0, 0], [0, greedy.shape[1]], [0, 0]])
            choice = tf.argmin(tf.where(barred, _BARRED, children), 2, tf.int32)
            greedy = tf.concat([choice[..., None], tf.concat([starts, greedy], 1)], 2)
        return greedy

    def _children(self, paths: _Paths, number: int) -> Tensor:
        """The metrics after one more level, [element, path, amplitude]."""
        row = self._root[:, number, None]
        decided = tf.reduce_sum(row[..., number + 1 :] * _amplitudes(self._levels, paths.choices), -1)
        centre = self._target[:, number, None] - decided
        miss = centre[..., None] - row[..., number, None] * self._levels[number].amplitudes
        return paths.metric[..., None] + miss**2 + self._own_terms[number][:, None]
