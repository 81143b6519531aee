import threading

import numpy as np
import pytest

from duidd.api.common import Context
from duidd.core.interfaces.randomness import Purpose
from duidd.studies.simulation.simulator import Simulator
from duidd.studies.support.threads import Job, finish
from duidd.studies.training.recipes import choose_recipe
from duidd.studies.training.trainer import Trainer


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_each_job_runs_once_and_the_results_come_in_order(threads):
    done = []
    jobs = [Job(lambda item=item: done.append(item) or item, threads) for item in range(9)]
    assert finish(jobs[:7], meanwhile=jobs[7:]) == list(range(7))
    assert [job.result() for job in jobs] == sorted(done) == list(range(9))


def test_a_caller_that_would_wait_takes_other_work():
    begun, released = threading.Event(), threading.Event()
    waiting = Job(lambda: begun.set() or released.wait(10), 2)
    begun.wait(10)
    assert finish([waiting], meanwhile=[Job(released.set, 2)]) == [True]


def test_counts_and_weights_are_those_of_one_thread():
    def results(threads):
        bench = Context({"threads": threads}).bench("rayleigh-8x4")
        receiver = bench.receiver("lmmse ldpc:3 mmse_pic ldpc:3")
        simulator = Simulator(bench, receiver, receiver.starting_values(), 1, Purpose.TUNE)
        errors = [simulator.counts(level, 200).block_errors for level in (-2, -1)]
        return errors, Trainer(bench, receiver, choose_recipe("paper", steps=4), seed=0).train().values

    np.testing.assert_equal(results(1), results(3))
