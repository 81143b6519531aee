import numpy as np

from duidd.core import DuiddError, Estimator


class Perfect(Estimator):
    """The receiver knows the channel."""

    name = "perfect"
    oracle = True

    def estimate(self, y_pilots: np.ndarray, n0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise DuiddError("perfect channel knowledge does not come from pilots")
