"""Decoding time samples of `pusch-4x2` on 51 resource blocks at 15 dB: `receive`, and Sionna's receiver."""

import atexit
import functools
import shutil
import tempfile
from pathlib import Path

import numpy as np
from sionna_pusch import SionnaPusch

import duidd
from duidd.core import tf

RESOURCE_BLOCKS, SNR_DB, SLOTS = 51, 15, 400
CELL = {"pusch.n_size_bwp": RESOURCE_BLOCKS}
LMMSE = "lmmse ldpc:10[schedule=layered,rule=offset,bits=6]"
SLOTS_A_SECOND = 2000  # on the air, at 30 kHz


@functools.cache
def recorded():
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    out = folder / "site.sigmf-meta"
    return Path(duidd.record("pusch-4x2", out=out, slots=SLOTS, snr=SNR_DB, overrides=CELL).out)


def receiving(**receiver):
    """A function that gives slots a second, from the file to the CRCs. The search for the start is apart."""

    def rate():
        out = recorded().with_name("blocks.csv")
        received = duidd.receive("pusch-4x2", recorded(), overrides=CELL, out=out, **receiver)
        assert received.crc_failures < 0.05 * received.blocks
        return received.frames / received.seconds

    return rate


class SionnaReceiver(SionnaPusch):
    """The samples are made once, so only the receiver is timed. It is told the timing and N0."""

    def __init__(self) -> None:
        super().__init__(RESOURCE_BLOCKS)
        self.receiver = self.phy.nr.PUSCHReceiver(self.transmitter, input_domain="time", l_min=0)
        self.n0 = 10 ** (-SNR_DB / 10)
        y, self.bits = self.received(8, self.n0)
        prefix = self.transmitter.resource_grid.cyclic_prefix_length
        self.samples = tf.Variable(self.phy.ofdm.OFDMModulator(prefix)(y))  # a constant could be folded away
        assert np.mean(self.receiver(self.samples[:2], self.n0) != self.bits[:2]) < 0.01

    def simulate(self, frames: int):
        return tf.reduce_mean(self.receiver(self.samples[:frames], self.n0))
