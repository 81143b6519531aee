"""Real schedulers, workers and servers, all on loopback."""

import os
import signal
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import (
    QUICK_STUDY,
    SMALL,
    TWO_STAGES,
    answers,
    bench,
    complex_normal,
    counts,
    free_port,
    process,
    wait_for,
)

import duidd
from duidd.studies.setup import cluster

pytestmark = pytest.mark.slow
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
            study="survivor",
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


def test_a_worker_with_other_code_is_refused_and_a_task_takes_a_whole_worker(monkeypatch):
    import distributed

    setup = bench()
    with distributed.LocalCluster(
        n_workers=24,
        threads_per_worker=8,
        processes=False,
        memory_limit=0,  # they share this process, and would pause at its size
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as workers:

        def where(bench, task):
            time.sleep(3 * (task % 24 == 0) + 0.5)
            return distributed.get_worker().address, time.monotonic()

        with cluster.connect(setup, None, workers.scheduler_address) as pool:
            ends = dict(cluster.run_all(setup, pool, where, range(48)))
        for slow in (0, 24):  # nothing else ended on its worker while it ran
            address, end = ends[slow]
            assert [
                task for task in ends if ends[task][0] == address and end - 3.4 < ends[task][1] <= end
            ] == [slow]

        settings = {"ebno": 0, "frames": 10, "scheduler": workers.scheduler_address, "workspace": "w"}
        pack = cluster._pack
        with monkeypatch.context() as patch:
            patch.setattr(
                cluster,
                "_pack",
                lambda *given, **named: replace(
                    pack(*given, **named), stamps={("decoder", "ldpc"): "edited"}
                ),
            )
            with pytest.raises(duidd.InputError, match="decoder 'ldpc', or has another version"):
                duidd.simulate(SMALL, TWO_STAGES, **settings)
        monkeypatch.setattr(cluster, "OWN_CODE", "another release")
        with pytest.raises(duidd.InputError, match="lacks duidd, or has another version"):
            duidd.simulate(SMALL, TWO_STAGES, **settings)
    assert not list(Path("w").glob("counts/*"))
