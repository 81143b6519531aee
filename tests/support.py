import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import numpy as np
import pytest

from duidd.api.common import Context
from duidd.core import Options
from duidd.core.engines import ENGINES
from duidd.core.engines.kernels import bridge
from duidd.core.graph.observer import Trace, WholeTrace
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.randomness import Purpose
from duidd.plugins.losses.bce import BinaryCrossEntropy
from duidd.registry.conformance.subject import nudged

ROOT = Path(__file__).parents[1]
REFERENCE = Path(os.environ.get("DUIDD_REFERENCE", ROOT.parent / "shared" / "reference"))
needs_reference = pytest.mark.skipif(
    not REFERENCE.is_dir(), reason="no outside reference data; set DUIDD_REFERENCE"
)

SMALL = {"users": 2, "antennas": 4, "subcarriers": 12, "data_symbols": 4}
SMALL_TOML = "".join(f"{key} = {value}\n" for key, value in SMALL.items())
TWO_STAGES = "lmmse ldpc:3 mmse_pic ldpc:3"


def bench(scenario=SMALL, engine="kernels", **overrides):
    return Context({"engine": engine, "overrides": overrides}).bench(scenario)


def draw(bench, ebno_db=0.0, frames=3):
    return bench.link.draw(5, Purpose.EVALUATE, 0, frames, ebno_db)


def history(receiver, engine, samples, values=None, early_exit=False):
    """Each stage's LLRs."""
    values = receiver.starting_values() if values is None else values
    receiver.run(engine, samples, values, early_exit, trace := Trace() if early_exit else WholeTrace())
    return trace.history


def relative_error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def flat(values, names=None):
    return np.concatenate([values[name] for name in names or values], axis=None)


def counts(simulation):
    return [(point.frames, point.block_errors, point.bit_errors) for point in simulation.points]


def engines_differ(setup, pattern, ebno_db=0.0, discount=1.0, **settings):
    """The kernels' relative errors in the LLRs, the gradient and the worst parameter's gradient."""
    receiver, samples, shape = (
        Receiver(setup.receiver(pattern).pattern, setup.link, discount),
        draw(setup, ebno_db),
        setup.link.shape,
    )
    values, loss, found = nudged(receiver), BinaryCrossEntropy(Options(), shape), []
    with bridge.uncompiled():
        for engine in (kind(shape) for kind in ENGINES.values()):
            _, gradient = receiver.loss_and_gradient(engine, samples, values, loss, **settings)
            found.append((np.asarray(receiver.run(engine, samples, values).info), gradient))
    (llr, ours), (expected_llr, expected) = found
    floor = 1e-3 * np.linalg.norm(flat(expected))
    worst = max(
        np.linalg.norm(ours[name] - each) / (np.linalg.norm(each) + floor) for name, each in expected.items()
    )
    return relative_error(llr, expected_llr), relative_error(flat(ours), flat(expected)), worst


def complex_normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)).view(complex)[..., 0]


@contextlib.contextmanager
def process(*arguments, module="duidd", **settings):
    """A real process. It and its children are killed on the way out."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-m", module, *map(str, arguments)]
    with subprocess.Popen(command, start_new_session=True, **streams | settings) as child:
        try:
            yield child
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)


def skip_without_ray_tracer():
    if subprocess.run([sys.executable, "-c", "import sionna.rt"], capture_output=True).returncode:
        pytest.skip("the ray tracer or LLVM is not installed")


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def answers(url):
    try:
        return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=2).status == 200
    except OSError:
        return False


def mlflow_client(workspace=None):
    import mlflow

    return mlflow.MlflowClient(f"sqlite:///{workspace or os.environ['DUIDD_WORKSPACE']}/mlflow.db")


QUICK_STUDY = """
scenario = "small.toml"
max_decoder_iterations = 6
target_bler = 0.1
edits = 4
final_steps = 5
frames = 300
final_frames = 1000
"""
