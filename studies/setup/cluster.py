"""Dask workers. Results come back by value, so workers need no shared disk."""

import contextlib
import importlib
import itertools
import logging
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from duidd.core.graph.cycles import Hardware
from duidd.core.interfaces.block import Block
from duidd.core.support import limits, provenance
from duidd.core.support.errors import DuiddError, InputError, require_range
from duidd.core.support.progress import log
from duidd.core.support.provenance import LIBRARIES, OWN_CODE
from duidd.registry.discovery import BY_CALL, Origin, installed
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.scenarios import load_scenario
from duidd.studies.support.secrets import scrubbed
from duidd.studies.support.stamps import own_formats
from duidd.studies.support.workspace import Workspace

_SHIPPED_BYTES = 2**30  # a larger file must be at the same path on every worker
_WHOLE_WORKER = {"duidd": 1}  # a task uses all of a worker's threads, and Dask knows that only as a resource


@dataclass
class PortableBench:
    """What a worker needs to rebuild the driver's bench, and the stamps that it must then arrive at."""

    scenarios: list[tuple[str, dict[str, Any]]]
    engine: str
    plugin_files: list[Path]
    classes: dict[type[Block], Origin]  # blocks that were registered by a call
    stamps: dict[tuple[str, str], str]  # of the plugins' code, by kind and name
    link_stamp: str
    hardware: Hardware | None
    workspace: Path | None = None  # for workers on the driver's own machine
    files: dict[Path, bytes] = field(default_factory=dict)  # by their path on the driver
    cached: dict[str, bytes] = field(default_factory=dict)  # channel sets, by name

    def unpack(self, folder: Path, threads: int) -> Bench:
        workspace = Workspace(self.workspace or folder)
        for name, content in self.cached.items():
            (workspace.folder("cache") / name).write_bytes(content)
        moved = {path: folder.joinpath("files", *path.parts[1:]) for path in self.files}  # as a tree
        for path, target in moved.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(self.files[path])
        for path in self.plugin_files:
            installed().load_file(moved.get(path, path))
        for block, origin in self.classes.items():
            installed().admit(block, origin)
        for (kind, name), code in self.stamps.items():
            if [installed().origins[block].code for block in installed().matching(name, (kind,))] != [code]:
                raise InputError(f"it lacks the {kind} '{name}', or has another version of it or its imports")
        first, *others = (
            replace(load_scenario(_moved(table, moved)), name=name) for name, table in self.scenarios
        )
        bench = Bench(first, workspace, self.engine, threads, tuple(others), self.hardware)
        if bench.link_stamp != self.link_stamp:
            raise InputError("its copy of a file of the scenario differs")
        return bench


def _moved(value: Any, places: dict[Path, Path]) -> Any:
    """A scenario's table, with its files in their new places."""
    if isinstance(value, dict):
        return {key: _moved(each, places) for key, each in value.items()}
    if isinstance(value, list):
        return [_moved(each, places) for each in value]
    return places.get(Path(value), value) if isinstance(value, str) else value


def _pack(bench: Bench, steps: Iterable[type[Block]], local: bool) -> PortableBench:
    link_blocks = bench.link_blocks
    blocks: list[type[Block]] = [*(type(block) for block in link_blocks), *steps]
    blocks += own_formats() if any(each.scenario.recording for each in bench.each) else []
    origins = {block: installed().origins[block] for block in blocks}
    portable = PortableBench(
        [(each.scenario.name, each.scenario.describe()) for each in bench.each],
        bench.engine,
        list(dict.fromkeys(origin.files[0] for origin in origins.values() if origin.files)),
        {block: origin for block, origin in origins.items() if origin.distribution == BY_CALL},
        {(block.kind, block.name): origin.code for block, origin in origins.items()},
        bench.link_stamp,
        bench.hardware,
    )
    bench.prepare()
    if local:
        portable.workspace = bench.workspace.root
        return portable
    needed = [path for origin in origins.values() for path in origin.files]
    readers: list[Any] = [*link_blocks, *(each.link for each in bench.each)]
    for path in needed + [path for reader in readers for path in reader.input_files()]:
        if path.is_file() and path.stat().st_size <= _SHIPPED_BYTES:
            portable.files[path] = path.read_bytes()
        else:
            log.warning("%s is not sent to the workers; they must have it at the same path", path)
    portable.cached = {
        path.name: path.read_bytes()
        for each in bench.each
        for channel in each.link.channels
        for path in channel.cache_files()
    }
    return portable


def _worker_plugin(portable: PortableBench, threads: int | None) -> Any:
    """The plugin that Dask gives to each worker, late ones included.

    It travels by value and keeps the bench pickled, so it loads even where duidd differs or is absent.
    """
    import cloudpickle
    import distributed

    pickled, own_code, home = cloudpickle.dumps(portable), OWN_CODE, provenance.__name__
    versions = ", ".join(f"{name} {version}" for name, version in LIBRARIES.items())
    outdated = f"it lacks duidd, or has another version of it, or other libraries than {versions}"

    class BenchPlugin(distributed.WorkerPlugin):
        bench = None

        async def setup(self, worker: Any) -> None:
            self.worker, self.folder = worker, tempfile.TemporaryDirectory(dir=worker.local_directory)
            await worker.set_resources(**_WHOLE_WORKER)

        def teardown(self, worker: Any) -> None:
            self.folder.cleanup()

        def run(self, call: bytes) -> tuple[str | None, Any]:
            """Why this worker cannot be trusted, or else the call's result."""
            try:
                if getattr(importlib.import_module(home), "OWN_CODE", None) != own_code:
                    raise ImportError
                cores = threads or self.worker.state.nthreads
                self.bench = self.bench or cloudpickle.loads(pickled).unpack(Path(self.folder.name), cores)
            except (ImportError, ValueError) as error:
                cause = error if isinstance(error, ValueError) else outdated
                return f"the worker {self.worker.address} cannot stand in for this machine: {cause}", None
            function, arguments = cloudpickle.loads(call)
            return None, function(self.bench, *arguments)

    return BenchPlugin()


@dataclass(frozen=True)
class Workers:
    client: Any
    plugin_name: str

    def slots(self) -> int:
        return max(1, len(self.client.nthreads()))

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A future of `function(bench, *arguments)`, for `result`. If its worker dies, it runs elsewhere."""
        import cloudpickle
        from distributed import get_worker

        name, call = self.plugin_name, cloudpickle.dumps((function, arguments))
        return self.client.submit(
            lambda: get_worker().plugins[name].run(call), pure=False, resources=_WHOLE_WORKER
        )

    @staticmethod
    def result(answer: tuple[str | None, Any]) -> Any:
        refusal, result = answer
        if refusal:
            raise InputError(f"{refusal}. Install the same code there, and restart it")
        return result


def run_all(
    bench: Bench,
    workers: Workers | None,
    function: Callable[..., Any],
    tasks: Iterable[Any],
    lost: Callable[[Exception], Any] | None = None,
) -> Iterator[tuple[Any, Any]]:
    """Each task with `function(bench, task)`, as they finish. A task is taken only when a worker is free.

    `lost` gives the result of a task that kills one worker after another.
    """
    if workers is None:
        yield from ((task, function(bench, task)) for task in tasks)
        return
    import distributed

    waiting, running = iter(tasks), dict[Any, Any]()
    while True:
        for task in itertools.islice(waiting, max(0, workers.slots() - len(running))):
            running[workers.submit(function, task)] = task
        if not running:
            return
        with contextlib.suppress(TimeoutError):  # look again for workers that have joined
            distributed.wait(list(running), timeout=5, return_when="FIRST_COMPLETED")
        for future in [future for future in running if future.done()]:
            try:
                result = workers.result(future.result())
            except distributed.KilledWorker as error:
                if lost is None:
                    raise
                result = lost(error)
            yield running.pop(future), result


@contextlib.contextmanager
def connect(
    bench: Bench, count: int | None, scheduler: str | None, steps: Iterable[type[Block]] = ()
) -> Iterator[Workers | None]:
    """Start `count` workers on loopback, or join a scheduler. With neither, the work stays here.

    `steps` are the plugins that tasks may use, beside the scenario's and the built-in ones.
    """
    require_range("workers", count, 1, limits.THREADS)
    if count and scheduler:
        raise InputError("give either a number of workers or a scheduler, not both")
    if not (count or scheduler):
        yield None
        return
    import distributed

    portable, name = _pack(bench, steps, local=not scheduler), f"duidd-{uuid.uuid4().hex}"
    with contextlib.ExitStack() as stack:
        address = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = stack.enter_context(distributed.Client(address, timeout=10, set_as_default=True))
        except (OSError, ValueError) as error:
            raise InputError(scrubbed(f"cannot reach the Dask scheduler {scheduler}: {error}")) from None
        if not client.nthreads():
            log.info("waiting for the cluster's first worker")
        client.register_plugin(_worker_plugin(portable, count and max(1, bench.threads // count)), name=name)
        try:
            yield Workers(client, name)
        except distributed.KilledWorker as error:
            raise DuiddError(f"a task killed several workers in turn: {error}") from None
        finally:
            with contextlib.suppress(Exception):
                client.unregister_worker_plugin(name)
