"""All users' symbol means and variances while they take turns, each worked out once for each prior."""

import numpy as np

from duidd.core.engines.kernels import qam
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.patchwork import Patchwork
from duidd.core.engines.kernels.tape import Tape
from duidd.core.vectors import arrays


class Beliefs:
    """`mean` is [frame, user, 2, element] and `variance` [frame, user, element]. Both change in place."""

    def __init__(self, observation: KernelObservation) -> None:
        self._observation, self._absorbed = observation, -1

    def of(self, prior: Patchwork) -> "Beliefs":
        """Within a stage, a prior only gains patches."""
        frames, users, _, width = self._observation.matched.shape
        if self._absorbed < 0 and not (prior.patches and prior.patches[0][0].shape == (frames, users)):
            self.mean, self.variance = (
                arrays.zeros(frames, users, 2, width),
                arrays.empty(frames, users, width),
            )
            self.variance.fill(1)
        active = self._observation.batch.frames
        for words, llr in prior.patches[max(self._absorbed, 0) :]:
            mean, variance = qam.moments(Tape(), self._observation.link, llr, streams=words.ravel() % users)
            if self._absorbed < 0 and words is prior.patches[0][0] and words.shape == (frames, users):
                self.mean, self.variance = mean, variance
                continue
            places = np.searchsorted(active, words // users), words % users
            self.mean[places], self.variance[places] = mean, variance
        self._absorbed = len(prior.patches)
        return self
