"""Forked copies only save time: they give what threads give, whatever becomes of them."""

import logging
import math
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from duidd.api.common import Context
from duidd.core.interfaces.randomness import Purpose
from duidd.core.support import frameworks
from duidd.core.support.progress import log
from duidd.studies.simulation.simulator import Simulator
from duidd.studies.support import crew
from duidd.studies.training.recipes import choose_recipe
from duidd.studies.training.trainer import Trainer

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
PATTERN = "lmmse ldpc:3 mmse_pic ldpc:3"


@pytest.fixture
def forks(monkeypatch):
    """At once, although a test's worker has other threads. The list holds a pipe for each copy."""
    made, fork = [], crew._fork
    monkeypatch.setattr(crew, "_PATIENCE_S", 0)
    monkeypatch.setattr(crew, "_BUSY", math.inf)
    monkeypatch.setattr(crew, "_is_safe_to_fork", lambda: True)
    monkeypatch.setattr(crew, "_fork", lambda function: made.append(fork(function)) or made[-1])
    return made


def mapped(function, may_fork=True):
    return list(crew.Crew(function, may_fork).map(range(40), 2))


def test_results_come_in_order_from_other_processes(forks):
    numbers, processes = zip(*mapped(lambda item: (item, os.getpid())), strict=True)
    assert list(numbers) == list(range(40))
    assert len(set(processes) - {os.getpid()}) == 2
    assert not any(psutil.pid_exists(each) for each in set(processes) - {os.getpid()})


@pytest.mark.parametrize(
    "mishap", [lambda: os.kill(os.getpid(), signal.SIGKILL), lambda: 1 / 0, frameworks.note_run]
)
def test_what_fails_in_a_copy_is_done_by_a_thread(forks, mishap):
    parent = os.getpid()

    def square(item):
        if item == 25 and os.getpid() != parent:
            mishap()
        return item**2

    assert mapped(square) == [item**2 for item in range(40)]
    assert forks


def test_a_real_fault_is_raised_with_its_own_message(forks):
    def refuse(item):
        if item == 30:
            raise ValueError("the thirtieth")

    with pytest.raises(ValueError, match="the thirtieth"):
        mapped(refuse)


def test_a_copy_s_warning_is_given_once(forks):
    said, handler = [], logging.Handler()
    handler.emit = lambda record: said.append(record.getMessage())
    log.addHandler(handler)
    try:
        mapped(lambda item: item > 20 and log.warning("late"))
    finally:
        log.removeHandler(handler)
    assert said == ["late"]


def test_a_framework_or_a_refusal_keeps_the_work_on_threads(forks):
    mapped(lambda item: frameworks.note_run())
    mapped(abs, may_fork=False)
    assert not forks


def test_busy_threads_are_left_to_their_work(forks, monkeypatch):
    monkeypatch.setattr(crew, "_BUSY", 0)
    mapped(abs)
    assert not forks


def test_the_variable_turns_forking_off(monkeypatch):
    monkeypatch.setenv("DUIDD_FORK", "0")
    assert not crew._is_safe_to_fork()


def test_counts_and_weights_are_those_of_one_thread(forks):
    def results(threads):
        bench = Context({"threads": threads}).bench("rayleigh-8x4")
        receiver = bench.receiver(PATTERN)
        simulator = Simulator(bench, receiver, receiver.starting_values(), 1, Purpose.TUNE)
        errors = [simulator.counts(level, 200).block_errors for level in (-2, -1)]
        return errors, Trainer(bench, receiver, choose_recipe("paper", steps=4), seed=0).train().values

    (errors, values), (forked_errors, forked_values) = results(1), results(2)
    assert len(forks) >= 4
    assert errors == forked_errors
    np.testing.assert_equal(values, forked_values)


def test_copies_end_with_a_parent_that_is_killed():
    program = (
        "import itertools, os, time; from duidd.studies.support.crew import Crew\n"
        "for process in Crew(lambda _: time.sleep(0.02) or os.getpid(), True).map(itertools.count(), 2):\n"
        "    if process != os.getpid(): print(process, flush=True)"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as parent:
        copy = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    deadline = time.monotonic() + 20
    while (alive := _is_alive(copy)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not alive


def _is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
