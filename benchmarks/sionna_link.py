"""The link `rayleigh-8x4` with `lmmse ldpc:6 mmse_pic ldpc:6`, from stock Sionna blocks alone."""

import time

from duidd.core import tf
from duidd.core.support.sionna_versions import import_sionna

USERS, ANTENNAS, BITS, ELEMENTS, K, N = 4, 8, 4, 600, 1200, 2400


class SionnaLink:
    def __init__(self) -> None:
        phy = import_sionna("phy")
        self.phy, self.source = phy, phy.mapping.BinarySource()
        self.encoder = phy.fec.ldpc.LDPC5GEncoder(K, N, num_bits_per_symbol=BITS)
        self.mapper = phy.mapping.Mapper("qam", BITS)
        qam = {"constellation_type": "qam", "num_bits_per_symbol": BITS}
        self.lmmse = phy.mimo.LinearDetector("lmmse", "bit", "maxlog", **qam)
        self.pic = phy.mimo.MMSEPICDetector("bit", "maxlog", num_iter=1, **qam)
        decoding = {"cn_update": "minsum", "num_iter": 6, "hard_out": False, "return_state": True}
        self.inner = phy.fec.ldpc.LDPC5GDecoder(self.encoder, return_infobits=False, **decoding)
        self.last = phy.fec.ldpc.LDPC5GDecoder(self.encoder, return_infobits=True, **decoding)
        self.weights = tf.Variable([1.0, 0.0, 1.0, 0.0, 1.0])  # α, β, δ, ε, γ
        self.optimizer = tf.keras.optimizers.Adam(1e-3)

    def receive(self, frames: int, ebno_db: float) -> tuple:
        normal, n0 = self.phy.utils.complex_normal, 10 ** (-ebno_db / 10) / (BITS * K / N)
        bits = self.source([frames, USERS, K])
        h = normal([frames, ANTENNAS, USERS])
        h /= tf.sqrt(tf.reduce_mean(h * tf.math.conj(h), 1, keepdims=True))
        y = tf.transpose(h @ self.mapper(self.encoder(bits)), [0, 2, 1]) + normal(
            [frames, ELEMENTS, ANTENNAS], n0
        )
        h = tf.broadcast_to(h[:, None], [frames, ELEMENTS, ANTENNAS, USERS])
        s = n0 * tf.eye(ANTENNAS, batch_shape=[frames, ELEMENTS], dtype=tf.complex64)

        def by_user(llr):
            return tf.reshape(tf.transpose(llr, [0, 2, 1, 3]), [frames, USERS, N])

        alpha, beta, delta, epsilon, gamma = tf.unstack(self.weights)
        first = by_user(self.lmmse(y, h, s))
        posterior, state = self.inner(first)
        prior = alpha * posterior - beta * first
        extrinsic = self.pic(
            y, h, s, tf.transpose(tf.reshape(prior, [frames, USERS, ELEMENTS, BITS]), [0, 2, 1, 3])
        )
        return self.last(delta * by_user(extrinsic) - epsilon * prior, msg_v2c=gamma * state)[0], bits

    def simulate(self, frames: int):
        llr, bits = self.receive(frames, -1.0)
        return tf.reduce_mean(tf.cast(tf.reduce_any((llr > 0) != (bits > 0), -1), tf.float32))

    def train(self, frames: int):
        with tf.GradientTape() as tape:
            llr, bits = self.receive(frames, -1.0)
            loss = tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(bits, llr))
        self.optimizer.apply_gradients([(tape.gradient(loss, self.weights), self.weights)])
        return loss


def timer(method: str, frames: int, xla: bool, link: type = SionnaLink):
    """A function that runs for some seconds and gives frames a second. Compilation is done first."""
    step = tf.function(getattr(link(), method), jit_compile=xla)
    float(step(frames))

    def rate(seconds: float) -> float:
        start, done = time.perf_counter(), 0
        while time.perf_counter() - start < seconds:
            float(step(frames))
            done += frames
        return done / (time.perf_counter() - start)

    return rate
