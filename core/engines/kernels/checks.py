"""Naming the block that gave NaN or infinity."""

import numpy as np

from duidd.core.graph.engine import not_finite
from duidd.core.interfaces.block import Block
from duidd.core.vectors import arrays


def checked(block: Block, values: np.ndarray) -> np.ndarray:
    if not arrays.all_finite(values):
        raise not_finite(block)
    return values
