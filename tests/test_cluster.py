"""Real schedulers, workers and servers, all on loopback."""

import os
import signal
import subprocess
from pathlib import Path

import numpy as np
from support import (
    QUICK_STUDY,
    SMALL,
    TWO_STAGES,
    answers,
    complex_normal,
    counts,
    free_port,
    process,
    wait_for,
)

import duidd

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
# The first worker to meet it removes the driver's files, and dies in the middle of its trial.
PLUGIN = """
import os, signal
from duidd.plugins.detectors.mmse_pic import MmsePic

class Shipped(MmsePic):
    name = "shipped"

    def detect_kernel(self, *arguments):
        if "VICTIM" in os.environ:
            for path in os.environ["VICTIM"].split(os.pathsep):
                os.remove(path)
            os.kill(os.getpid(), signal.SIGKILL)
        return super().detect_kernel(*arguments)
"""


def test_a_search_survives_a_killed_worker_and_logs_to_a_server(tmp_path):
    import distributed
    import mlflow

    np.savez("set.npz", H_Freq_set=complex_normal(60, 4, 12))
    Path("shipped.py").write_text(PLUGIN)
    Path("study.toml").write_text(QUICK_STUDY + '[set]\nchannel.name = "file"\nchannel.path = "set.npz"\n')
    (elsewhere := tmp_path / "elsewhere").mkdir()
    port, web = free_port(), free_port()
    address, uri = f"tcp://127.0.0.1:{port}", f"http://127.0.0.1:{web}"
    local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    worker = ["worker", address, "--nthreads=1", "--no-nanny", f"--local-directory={elsewhere}", *local]
    doomed = os.environ | {
        "VICTIM": os.pathsep.join(str(tmp_path / name) for name in ("set.npz", "shipped.py"))
    }
    with (
        process("ui", f"--port={web}", "--workspace=server", **QUIET),
        process("scheduler", f"--port={port}", *local, module="dask", **QUIET),
        process(*worker, module="dask", cwd=elsewhere, **QUIET),
        process(*worker, module="dask", cwd=elsewhere, env=doomed, **QUIET) as victim,
    ):
        with distributed.Client(address, timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
        wait_for(lambda: answers(f"{uri}/health"))
        result = duidd.search(
            "study.toml",
            blocks="shipped",
            trials=5,
            scheduler=address,
            plugins=["shipped.py"],
            tracking_uri=uri,
            storage=f"sqlite:///{tmp_path}/own.db",
        )
        assert victim.poll() == -signal.SIGKILL
        assert len(result.trials) == 5
        assert {trial.state for trial in result.trials} <= {"complete", "pruned"}
        assert (
            mlflow.MlflowClient(uri).get_run(result.trials[4].run_id).data.params["pattern"]
            == result.trials[4].pattern
        )
        assert (
            duidd.cost(SMALL, weights=result.run_id, tracking_uri=uri).detector_mults
            == result.best.detector_mults
        )


def test_local_workers_count_the_same_frames():
    settings = {"ebno": 0, "frames": 3000, "batch": 10, "fresh": True}
    assert counts(duidd.simulate(SMALL, TWO_STAGES, workers=2, **settings)) == counts(
        duidd.simulate(SMALL, TWO_STAGES, **settings)
    )
