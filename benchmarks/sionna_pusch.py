"""The link `pusch-4x2` with `lmmse ldpc:20[rule=sumproduct]`, from stock Sionna blocks alone."""

from duidd.core import tf
from duidd.core.support.sionna_versions import import_sionna

ANTENNAS, CARRIER_HZ, SNR_DB = 4, 2.14e9, 6.5  # where the published baseline has 10% BLER


class SionnaPusch:
    def __init__(self, resource_blocks: int = 132) -> None:
        self.phy = phy = import_sionna("phy")
        configs, models = [], []
        for port, model, spread, doppler_hz in ((0, "B100", 100e-9, 400), (2, "C300", 300e-9, 100)):
            config = phy.nr.PUSCHConfig()
            config.carrier.subcarrier_spacing, config.n_size_bwp = 30, resource_blocks
            config.dmrs.additional_position, config.dmrs.dmrs_port_set = 1, [port]
            configs.append(config)
            speed = doppler_hz * 3e8 / CARRIER_HZ
            models.append(
                phy.channel.tr38901.TDL(model, spread, CARRIER_HZ, max_speed=speed, num_rx_ant=ANTENNAS)
            )
        self.transmitter = phy.nr.PUSCHTransmitter(configs)
        self.channels = [
            phy.channel.GenerateOFDMChannel(each, self.transmitter.resource_grid) for each in models
        ]
        self.apply, self.receiver = phy.channel.ApplyOFDMChannel(), phy.nr.PUSCHReceiver(self.transmitter)

    def received(self, frames: int, n0: float):
        x, bits = self.transmitter(frames)
        return self.apply(x, tf.concat([channel(frames) for channel in self.channels], 3), n0), bits

    def simulate(self, frames: int):
        n0 = 10 ** (-SNR_DB / 10)
        y, bits = self.received(frames, n0)
        return tf.reduce_mean(tf.cast(tf.reduce_any(self.receiver(y, n0) != bits, -1), tf.float32))
