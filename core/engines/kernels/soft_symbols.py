"""The moments of all users' resource elements while they take turns, each worked out once for each prior."""

import numpy as np

from duidd.core.engines.kernels import qam, waveforms
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.sparse_rows import Rows, SparseRows
from duidd.core.engines.kernels.tape import Tape


class SoftSymbols:
    """`mean` is [frame, user, 2, element] and `variance` [frame, user, element]. Both change in place."""

    def __init__(self, observation: KernelObservation) -> None:
        self._observation = observation
        self._absorbed: int | None = None  # parts of the prior

    def of(self, prior: SparseRows) -> "SoftSymbols":
        """Within a stage, a prior only gains parts."""
        if self._absorbed is None:
            self._start(prior)
        active, streams = self._observation.batch.frames, self._observation.link.users
        for rows, llr in prior.parts[self._absorbed :]:
            places = np.searchsorted(active, rows // streams), rows % streams
            self.mean[places], self.variance[places] = self._moments(rows, llr)
        self._absorbed = len(prior.parts)
        return self

    def _start(self, prior: SparseRows) -> None:
        """From a first part that covers everybody, or else from knowing nothing."""
        frames, streams = self._observation.matched.shape[:2]
        if prior.parts and prior.parts[0][0].shape == (frames, streams):
            self.mean, self.variance = self._moments(*prior.parts[0])
            self._absorbed = 1
        else:
            self.mean, self.variance = waveforms.unknown(frames, streams, self._observation.link)

    def _moments(self, rows: Rows, llr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        link = self._observation.link
        moments = qam.moments(Tape(), link, llr, streams=rows.ravel() % link.users)
        return [moments, *waveforms.to_elements(Tape(), link, moments)][-1]
