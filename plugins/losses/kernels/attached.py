"""Each built-in loss by its kernel."""

import numpy as np

from duidd.core import Loss
from duidd.core.engines.kernels.attach import stands_in_for
from duidd.core.engines.kernels.tape import Tape
from duidd.plugins.losses.bce import BinaryCrossEntropy
from duidd.plugins.losses.kernels.cross_entropy import (
    block_losses,
    count_of_bits,
    mean_of_bits,
    worst_of_bits,
)
from duidd.plugins.losses.logsumexp import LogSumExp
from duidd.plugins.losses.wrong_bits import WrongBits


@stands_in_for(BinaryCrossEntropy, "loss")
def bce(block: Loss, tape: Tape, info_llr: np.ndarray, info_bits: np.ndarray) -> np.ndarray:
    return block_losses(tape, mean_of_bits, info_llr, info_bits)


@stands_in_for(LogSumExp, "loss")
def logsumexp(block: Loss, tape: Tape, info_llr: np.ndarray, info_bits: np.ndarray) -> np.ndarray:
    return block_losses(tape, worst_of_bits, info_llr, info_bits)


@stands_in_for(WrongBits, "loss")
def wrong_bits(block: Loss, tape: Tape, info_llr: np.ndarray, info_bits: np.ndarray) -> np.ndarray:
    return block_losses(tape, count_of_bits, info_llr, info_bits)
