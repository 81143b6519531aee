"""Both frameworks in one process, beside Triton. `make test-plain` runs this on what pip picks by itself."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="no Triton; `make test-plain` has it"),
]
PROGRAM = """
{first}
import duidd

def tensorflow_plugin_on_a_3gpp_channel():
    settings = dict(plugins=["mine.py"], overrides=dict(channel="umi"), ebno=20, frames=20, fresh=True)
    assert duidd.simulate("small.toml", "mine ldpc:4", **settings).points[0].bler < 0.5

def torch_optimiser():
    import torch
    torch.optim.Adam(duidd.layer("small.toml", "lmmse ldpc:2", framework="torch").parameters())

for job in {jobs}:
    job()

import sys, tensorflow as tf
assert sys.modules["triton"].language
assert tf.function(tf.square, jit_compile=True)(3.0) == 9
"""
PLUGIN = """
from duidd import core

HALF = core.tf.constant(0.5)

class Mine(core.Detector):
    name = "mine"

    def detect(self, observation, prior, params):
        estimate = core.matvec(observation.lmmse_filter, observation.matched)
        return HALF * core.demap(estimate, observation.lmmse_precision, self.link.bits_per_symbol)

    def cost(self):
        return core.Cost(1)
"""


@pytest.mark.parametrize(
    ("first", "jobs"),
    [
        ("", "tensorflow_plugin_on_a_3gpp_channel, torch_optimiser"),
        ("", "torch_optimiser, tensorflow_plugin_on_a_3gpp_channel"),
        ("import tensorflow, torch", "torch_optimiser, tensorflow_plugin_on_a_3gpp_channel"),
    ],
    ids=["tensorflow first", "torch first", "both before duidd"],
)
def test_both_frameworks_work_in_any_order(first, jobs):
    Path("mine.py").write_text(PLUGIN)
    program = PROGRAM.format(first=first, jobs=jobs)
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
