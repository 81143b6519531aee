import threading

import numpy as np
import pytest

from duidd.api.common import Context
from duidd.core.interfaces.randomness import Purpose
from duidd.studies.simulation.simulator import Simulator
from duidd.studies.support.threads import side_by_side
from duidd.studies.training.recipes import choose_recipe
from duidd.studies.training.trainer import Trainer


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_results_come_in_order_and_the_caller_takes_its_share(threads):
    found = side_by_side(lambda item: (item, threading.get_ident()), range(7), threads)
    assert [item for item, _ in found] == list(range(7))
    assert [item for item, ident in found if ident == threading.get_ident()] == list(range(0, 7, threads))


def test_counts_and_weights_are_those_of_one_thread():
    def results(threads):
        bench = Context({"threads": threads}).bench("rayleigh-8x4")
        receiver = bench.receiver("lmmse ldpc:3 mmse_pic ldpc:3")
        simulator = Simulator(bench, receiver, receiver.starting_values(), 1, Purpose.TUNE)
        errors = [simulator.counts(level, 200).block_errors for level in (-2, -1)]
        return errors, Trainer(bench, receiver, choose_recipe("paper", steps=4), seed=0).train().values

    np.testing.assert_equal(results(1), results(3))
