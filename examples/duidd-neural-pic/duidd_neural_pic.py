from dataclasses import replace

from duidd import core
from duidd.core import tf

HIDDEN = 8


class NeuralPic(core.Detector):
    """MMSE-PIC whose estimate and precision a small recurrent network corrects. It starts as `mmse_pic`."""

    name = "neural_pic"
    shares_parameters = True  # one network serves every stage
    extrinsic = False

    def __init__(self, options, link, place):
        super().__init__(options, link, place)
        self.memory = tf.keras.layers.Dense(HIDDEN, activation="tanh")
        self.correction = tf.keras.layers.Dense(3, kernel_initializer="zeros")

    def detect(self, observation, prior, params, state):
        mean, variance = core.moments(prior)  # [frame, symbol, subcarrier, user]
        residual = observation.matched - core.matvec(observation.gram, mean)
        weights, precision = core.mmse_filter(observation.gram, variance)
        estimate = mean + core.matvec(weights, residual)

        seen = [part(each) for each in (estimate, mean) for part in (tf.math.real, tf.math.imag)]
        features = tf.stack([*seen, variance, 1 / (1 + precision)], -1)
        state = tf.zeros([*variance.shape, HIDDEN]) if state is None else state
        state = self.memory(tf.concat([features, state], -1))
        real, imag, trust = tf.unstack(self.correction(state), axis=-1)
        estimate, precision = estimate + 0.1 * tf.complex(real, imag), precision * 2 * tf.sigmoid(trust)
        return core.demap(estimate, precision, self.link.bits_per_symbol), state

    def cost(self):
        work, link = core.DetectorWork(self), self.link
        network = link.coherence * link.users * HIDDEN * (HIDDEN + 9)
        own = link.coherence * work.mmse_filter() + network
        cost = work.cancelling(own, opening=work.without_prior(own))
        return replace(cost, memory_bits=32 * HIDDEN * link.users * link.resource_elements)
