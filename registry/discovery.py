"""Finding blocks: entry points, plugin files, and classes registered by a call."""

import contextlib
import functools
import importlib.metadata
import importlib.util
import inspect
import re
import sys
import traceback
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import pluggy

from duidd.core.engines.tensorflow import definitions
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.catalog import KINDS, Catalog, namespace
from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files.text import read_text
from duidd.core.support.frameworks import import_torch
from duidd.core.support.options import Options
from duidd.core.support.progress import log
from duidd.core.support.provenance import Sources, files_of
from duidd.core.support.seeding import seeded
from duidd.registry import hooks
from duidd.registry.declarations import idle_declarations
from duidd.registry.live_code import live_digest

AnyBlock = TypeVar("AnyBlock", bound=type[Block])


@dataclass(frozen=True)
class Origin:
    """Where a block comes from. A file's version is a digest of its sources."""

    distribution: str
    version: str
    code: str = ""  # the digest of its sources outside this package, as they were loaded
    files: tuple[Path, ...] = ()  # a plugin file, then all that it needs: what a remote worker receives


BY_CALL = "duidd.register"
_folders: list[str] = []  # of plugin files, which were added to `sys.path`


class Registry(Catalog):
    def __init__(self) -> None:
        super().__init__()
        self.origins: dict[type[Block], Origin] = {}
        self.problems: list[str] = []  # what could not be loaded

    def load_entry_points(self) -> None:
        """A package that fails is reported and skipped. Built-ins go first."""
        entries = importlib.metadata.entry_points(group=hooks.PROJECT)
        for entry in sorted(
            entries, key=lambda entry: (_distribution(entry) != hooks.PROJECT, _distribution(entry))
        ):
            origin = Origin(_distribution(entry), entry.dist.version if entry.dist else "unknown")
            try:
                blocks = _offered(loaded := entry.load())
            except (Exception, SystemExit) as error:
                self._report(f"the package '{origin.distribution}' failed to load: {_describe(error)}")
                continue
            if origin.distribution == hooks.PROJECT:
                self.first_release = loaded.FIRST_RELEASE
            else:
                modules = {entry.module, *(getattr(block, "__module__", "") for block in blocks)}
                origin = replace(origin, code=Sources(files_of(sorted(modules))).digest)
            for block in blocks:
                try:
                    self.admit(block, origin)
                except InputError as error:
                    self._report(f"{error}; it is left out")

    def load_file(self, path: Path) -> None:
        """Run a plugin file that the user named, and admit its blocks. It may import the files beside it."""
        source, name, path = read_text(path), path.name, path.resolve()
        importlib.invalidate_caches()
        sources = Sources([path], path.parent)
        origin = Origin(name, sources.version, sources.digest, (path, *sorted(sources.files - {path})))
        if origin in self.origins.values():
            return
        if re.search(r"^(import|from) torch\b", source, re.MULTILINE):
            import_torch()  # so that modules which the file makes follow the seed
        module_name = f"duidd_plugin_{origin.code[:12]}"
        module = sys.modules[module_name] = ModuleType(module_name)
        module.__file__ = str(path)
        _forget_helpers(sources)
        sys.path.insert(0, str(path.parent))
        try:
            with seeded(0):  # a class may hold a Keras layer
                exec(compile(source, module.__file__, "exec"), vars(module))  # noqa: S102
            blocks = _offered(module)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"the plugin file {name} failed to load: {_describe(error, module.__file__)}"
            ) from None
        finally:
            sys.path.remove(str(path.parent))
            _keep_importable(str(path.parent))
        if not blocks:
            raise InputError(f"the plugin file {name} defines no block class with a `name`")
        for block in blocks:
            self.admit(block, origin)

    def admit(self, block: Any, origin: Origin) -> None:
        """Add `block`. A notebook cell or a file that is run again replaces its own earlier class."""
        _require_well_formed(block, origin.distribution)
        for text in idle_declarations(block):
            log.warning("%s", text)
        for rival in self.matching(block.name, namespace(block.kind)):
            owner = self.origins[rival].distribution
            if rival is not block and owner != origin.distribution:
                raise InputError(
                    f"the name '{block.name}' from '{origin.distribution}' is already taken by a "
                    f"{rival.kind} from '{owner}'; give it another"
                )
            if rival is not block and self.origins[rival] == origin and owner != BY_CALL:
                raise InputError(f"'{origin.distribution}' has two blocks with the name '{block.name}'")
            self._blocks.remove(rival)
            del self.origins[rival]
        self.add(block)
        self.origins[block] = origin

    def refresh(self) -> None:
        """Look again at the classes that were registered by a call, whose globals may have changed."""
        for block, origin in self.origins.items():
            if origin.distribution == BY_CALL and (code := live_digest(block)) != origin.code:
                self.origins[block] = replace(origin, code=code)
                definitions.forget()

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


def _keep_importable(folder: str) -> None:
    """For imports inside methods. Plugins' folders come last, newest first, so that they hide no library."""
    if folder in _folders or folder not in sys.path:
        others = [entry for entry in sys.path if entry not in _folders]
        _folders[:] = dict.fromkeys([folder, *_folders])
        sys.path[:] = others + _folders


def _forget_helpers(sources: Sources) -> None:
    """Have the user's own modules imported anew, so that what runs is what was digested."""
    for name, path in sources.modules.items():
        if "-packages" in str(path):
            continue
        sys.modules.pop(name, None)
        with contextlib.suppress(OSError):  # Python overlooks an edit that keeps the size and the second
            Path(importlib.util.cache_from_source(str(path))).unlink()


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
    installed().admit(block, Origin(BY_CALL, "unversioned"))
    return block
