"""Finding blocks: entry points, plugin files, and classes registered by a call."""

import functools
import hashlib
import importlib.metadata
import inspect
import re
import sys
import traceback
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import pluggy

from duidd.core.blocks import Block
from duidd.core.catalog import KINDS, Catalog, namespace
from duidd.core.errors import InputError, shorten
from duidd.core.files.text import read_text
from duidd.core.options import Options
from duidd.core.progress import log
from duidd.registry import hooks

AnyBlock = TypeVar("AnyBlock", bound=type[Block])


@dataclass(frozen=True)
class Origin:
    """Where a block comes from. A file's version is a digest of its text."""

    distribution: str
    version: str
    source: str | None = None  # a plugin file's text, which is what a remote worker receives


BY_CALL = Origin("duidd.register", "unversioned")


class Registry(Catalog):
    def __init__(self) -> None:
        super().__init__()
        self.origins: dict[type[Block], Origin] = {}
        self.problems: list[str] = []  # what could not be loaded

    def load_entry_points(self) -> None:
        """A package that fails is reported and skipped. Built-ins go first, so they win any clash."""
        entries = importlib.metadata.entry_points(group=hooks.PROJECT)
        for entry in sorted(
            entries, key=lambda entry: (_distribution(entry) != hooks.PROJECT, _distribution(entry))
        ):
            origin = Origin(_distribution(entry), entry.dist.version if entry.dist else "unknown")
            try:
                blocks = _offered(entry.load())
            except (Exception, SystemExit) as error:
                self._report(f"the package '{origin.distribution}' failed to load: {_describe(error)}")
                continue
            for block in blocks:
                try:
                    self.admit(block, origin)
                except InputError as error:
                    self._report(f"{error}; it is left out")

    def load_file(self, path: Path) -> None:
        self.load_source(path.name, read_text(path), str(path.resolve()))

    def load_source(self, name: str, source: str, filename: str | None = None) -> None:
        """Run a plugin file that the user named, and admit its blocks."""
        origin = Origin(name, hashlib.sha256(source.encode()).hexdigest()[:12], source)
        if origin in self.origins.values():
            return
        module = sys.modules[f"duidd_plugin_{origin.version}"] = ModuleType(f"duidd_plugin_{origin.version}")
        module.__file__ = filename or name
        try:
            exec(compile(source, module.__file__, "exec"), vars(module))  # noqa: S102
            blocks = _offered(module)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"the plugin file {name} failed to load: {_describe(error, module.__file__)}"
            ) from None
        if not blocks:
            raise InputError(f"the plugin file {name} defines no block class with a `name`")
        for block in blocks:
            self.admit(block, origin)

    def admit(self, block: Any, origin: Origin) -> None:
        """Add `block`. A notebook cell or a file that is run again replaces its own earlier class."""
        _require_well_formed(block, origin.distribution)
        for rival in self.matching(block.name, namespace(block.kind)):
            if rival is not block and self.origins[rival].distribution != origin.distribution:
                raise InputError(
                    f"the name '{block.name}' from '{origin.distribution}' is already taken by a "
                    f"{rival.kind} "
                    f"from '{self.origins[rival].distribution}'"
                )
            if rival is not block and self.origins[rival] == origin and origin != BY_CALL:
                raise InputError(f"'{origin.distribution}' has two blocks with the name '{block.name}'")
            self._blocks.remove(rival)
            del self.origins[rival]
        self.add(block)
        self.origins[block] = origin

    def _report(self, problem: str) -> None:
        self.problems.append(problem)
        log.warning("%s", problem)


def _distribution(entry: importlib.metadata.EntryPoint) -> str:
    return entry.dist.name if entry.dist else entry.name


def _describe(error: BaseException, filename: str | None = None) -> str:
    lines = [
        frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == filename
    ]
    return f"{type(error).__name__}: {error}" + (f" (line {lines[-1]})" if lines else "")


def _offered(plugin: Any) -> list[Any]:
    if inspect.isclass(plugin):
        return [plugin]
    manager = pluggy.PluginManager(hooks.PROJECT)  # one each, so that a failure has a known owner
    manager.add_hookspecs(hooks)
    manager.register(plugin)
    manager.check_pending()
    if results := manager.hook.duidd_blocks():
        return [block for result in results for block in result]
    classes = [
        value for value in vars(plugin).values() if inspect.isclass(value) and issubclass(value, Block)
    ]
    own = [block for block in classes if f"{block.__module__}.".startswith(f"{plugin.__name__}.")]
    return [block for block in dict.fromkeys(own) if "name" in vars(block)]


def _require_well_formed(block: Any, owner: str) -> None:
    where = f"{getattr(block, '__name__', shorten(block))} from '{owner}'"
    if not (inspect.isclass(block) and issubclass(block, Block) and getattr(block, "kind", None) in KINDS):
        raise InputError(f"{where} must be a subclass of Detector, Decoder or another kind in duidd.core")
    if not re.fullmatch(r"[a-z][a-z0-9_]*", str(getattr(block, "name", ""))):
        raise InputError(f"{where} needs a `name` of lower-case letters, digits and underscores")
    if inspect.isabstract(block):
        raise InputError(f"{where} must define {', '.join(sorted(block.__abstractmethods__))}")
    if not (inspect.isclass(block.Options) and issubclass(block.Options, Options)):
        raise InputError(f"{where}: its Options must be a subclass of duidd.core.Options")


@functools.cache
def installed() -> Registry:
    """The blocks that this process knows."""
    registry = Registry()
    registry.load_entry_points()
    return registry


def register(block: AnyBlock) -> AnyBlock:
    """Make a block class usable by its name in this process. Works as a decorator."""
    installed().admit(block, BY_CALL)
    return block
