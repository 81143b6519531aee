from duidd.core import Observation, Scheduler, Tensor, tf


class Parallel(Scheduler):
    """The paper's schedule, and the default: all users are detected, and then all are decoded."""

    name = "parallel"
    takes_turns = False

    def priority(self, observation: Observation, prior: Tensor) -> Tensor:
        return tf.zeros([prior.shape[0], self.link.users])
