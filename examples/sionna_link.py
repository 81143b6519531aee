"""A trained receiver inside a stock Sionna link, fine-tuned there together with a layer of your own."""

import sys

import sionna.phy as phy
import tensorflow as tf

import duidd

SCENARIO = {"users": 2, "antennas": 4, "subcarriers": 12, "data_symbols": 12, "csi": "ls"}
USERS, ANTENNAS, BITS, N, K = 2, 4, 4, 576, 288

grid = phy.ofdm.ResourceGrid(
    14, 12, 30e3, USERS, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11]
)
encoder = phy.fec.ldpc.LDPC5GEncoder(K, N, num_bits_per_symbol=BITS)
source, mapper, to_grid = (
    phy.mapping.BinarySource(),
    phy.mapping.Mapper("qam", BITS),
    phy.ofdm.ResourceGridMapper(grid),
)
channel = phy.channel.OFDMChannel(
    phy.channel.RayleighBlockFading(1, ANTENNAS, USERS, 1), grid, normalize_channel=True
)
estimator = phy.ofdm.LSChannelEstimator(grid, interpolation_type="lin_time_avg")


class Smoother(tf.keras.layers.Layer):
    """Your own layer: a matrix across the subcarriers of the channel estimate."""

    def build(self, shape):
        self.matrix = self.add_weight(shape=(shape[-1], shape[-1]), initializer="identity")

    def call(self, h):
        return tf.complex(tf.math.real(h) @ self.matrix, tf.math.imag(h) @ self.matrix)


def main(weights, steps=60):
    """Gives the loss on the same unseen frames before and after."""
    phy.config.seed = 1
    receiver = duidd.layer(SCENARIO, weights=weights, layout="sionna", resource_grid=grid)
    smoother, optimizer, n0 = Smoother(), tf.keras.optimizers.Adam(0.01), tf.constant(0.2)

    def frames(count):
        bits = source([count, USERS, 1, K])
        y = channel(to_grid(mapper(encoder(bits))), n0)
        return bits[:, :, 0], y, *estimator(y, n0)

    @tf.function
    def loss(bits, y, h, err_var):
        info_llr = receiver(y, smoother(h), err_var, n0)
        return tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(bits, info_llr))

    unseen = frames(32)
    before = float(loss(*unseen))
    variables = receiver.trainable_variables + smoother.trainable_variables
    for _ in range(steps):
        with tf.GradientTape() as tape:
            value = loss(*frames(32))
        optimizer.apply_gradients(zip(tape.gradient(value, variables), variables, strict=True))
    receiver.save_receiver("fine-tuned.json")
    return before, float(loss(*unseen))


if __name__ == "__main__":
    trained = sys.argv[1:] or [duidd.train(SCENARIO, "lmmse ldpc:3 mmse_pic ldpc:3", steps=50).weights]
    print("loss before and after: {:.4f}, {:.4f}".format(*main(*trained)))
