"""Dask workers. Results come back by value, so workers need no shared disk."""

import contextlib
import functools
import itertools
import logging
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from duidd.core import limits
from duidd.core.blocks import Block
from duidd.core.engines import choose_engine
from duidd.core.errors import DuiddError, InputError, require_range
from duidd.core.progress import log
from duidd.registry.discovery import BY_CALL, installed, register
from duidd.studies.bench import Bench
from duidd.studies.scenarios import load_scenario
from duidd.studies.secrets import scrubbed
from duidd.studies.workspace import Workspace

_SHIPPED_BYTES = 2**30  # a larger file must be at the same path on every worker
_benches: dict[str, Callable[[], Bench]] = {}  # in a worker, by the name of the driver's kit


@dataclass
class Kit:
    """What a worker needs to rebuild the driver's bench. Dask gives it to each worker, late ones included."""

    name: str
    scenario: dict[str, Any]
    engine: str
    sources: dict[str, str]  # plugin files by name
    classes: list[type[Block]]  # blocks that were registered by a call
    workspace: Path | None = None  # for workers on the driver's own machine
    files: dict[str, bytes] = field(default_factory=dict)  # the scenario's, by their path on the driver
    cached: dict[str, bytes] = field(default_factory=dict)  # channel sets, by name

    def unpack(self, folder: Path, threads: int) -> Bench:
        for name, source in self.sources.items():
            installed().load_source(name, source)
        for block in self.classes:
            register(block)
        workspace = Workspace(self.workspace or folder)
        for name, content in self.cached.items():
            (workspace.folder("cache") / name).write_bytes(content)
        moved = {}
        for number, (path, content) in enumerate(self.files.items()):
            moved[path] = workspace.folder(str(number)) / Path(path).name
            moved[path].write_bytes(content)
        scenario = {
            key: {option: moved.get(str(value), value) for option, value in table.items()}
            if isinstance(table, dict)
            else table
            for key, table in self.scenario.items()
        }
        return Bench(load_scenario(scenario), workspace, choose_engine(self.engine), threads)


def _pack(bench: Bench, local: bool) -> Kit:
    origins = installed().origins
    sources = {origin.distribution: origin.source for origin in origins.values() if origin.source is not None}
    classes = [block for block, origin in origins.items() if origin == BY_CALL]
    kit = Kit(f"duidd-{uuid.uuid4().hex}", bench.scenario.describe(), bench.engine, sources, classes)
    bench.link.channel.prepare()
    if local:
        kit.workspace = bench.workspace.root
        return kit
    for path in bench.scenario.files():
        if path.is_file() and path.stat().st_size <= _SHIPPED_BYTES:
            kit.files[str(path)] = path.read_bytes()
        else:
            log.warning("%s is not sent to the workers; they must have it at the same path", path)
    kit.cached = {path.name: path.read_bytes() for path in bench.link.channel.cache_files()}
    return kit


def _receive(kit: Kit, worker: Any, threads: int | None) -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory(dir=worker.local_directory)
    _benches[kit.name] = functools.cache(
        lambda: kit.unpack(Path(folder.name), threads or worker.state.nthreads)
    )
    return folder


def _release(name: str) -> None:
    del _benches[name]


def _call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    from distributed import get_worker

    with get_worker().plugins[name].lock:  # a task uses all of its worker's threads
        return function(_benches[name](), *arguments)


@dataclass(frozen=True)
class Workers:
    client: Any
    kit_name: str

    def slots(self) -> int:
        return max(1, len(self.client.nthreads()))

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A future of `function(bench, *arguments)`. Dask runs it again elsewhere if its worker dies."""
        return self.client.submit(functools.partial(_call, self.kit_name, function, *arguments), pure=False)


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
                result = future.result()
            except distributed.KilledWorker as error:
                if lost is None:
                    raise
                result = lost(error)
            yield running.pop(future), result


@contextlib.contextmanager
def connect(bench: Bench, count: int | None, scheduler: str | None) -> Iterator[Workers | None]:
    """Start `count` workers on loopback, or join a scheduler. With neither, the work stays here."""
    require_range("workers", count, 1, limits.THREADS)
    if count and scheduler:
        raise InputError("give either a number of workers or a scheduler, not both")
    if not (count or scheduler):
        yield None
        return
    import threading

    import distributed

    class Delivery(distributed.WorkerPlugin):
        def __init__(self, kit: Kit, threads: int | None) -> None:
            self.kit, self.threads = kit, threads

        def setup(self, worker: Any) -> None:
            self.folder, self.lock = _receive(self.kit, worker, self.threads), threading.Lock()

        def teardown(self, worker: Any) -> None:
            _release(self.kit.name)
            self.folder.cleanup()

    kit = _pack(bench, local=not scheduler)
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
        client.register_plugin(Delivery(kit, count and max(1, bench.threads // count)), name=kit.name)
        try:
            yield Workers(client, kit.name)
        except distributed.KilledWorker as error:
            raise DuiddError(f"a task killed several workers in turn: {error}") from None
        finally:
            with contextlib.suppress(Exception):
                client.unregister_worker_plugin(kit.name)
