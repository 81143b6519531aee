"""Digests of the code, the libraries and the data behind a result.

Counts, checkpoints, channel caches, trials and workers are all held to these, so a result is reused only by
what would make it again. A digest follows content alone: it survives a move, a copy and a reinstall.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.metadata
import importlib.util
import json
import sys
import time
from collections.abc import Iterable, Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

PACKAGE = "duidd"
_OWN_PARTS = ("core", "plugins", "registry", "studies")
_NUMERICAL = ("numpy", "scipy", "numba", "llvmlite", "tensorflow", "keras")
_LIBRARY_FILES = 100  # an installed package with more modules is known by its version
_DATA_SUFFIXES = {".npy", ".npz", ".mat", ".h5", ".hdf5", ".keras", ".json", ".toml", ".csv", ".txt", ".dat"}
_SETTLED_NS = 2 * 10**9  # a younger file could change again within one tick of its clock


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:20]


@functools.lru_cache(maxsize=4096)
def _read_digest(path: Path, state: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        if path.suffix == ".py":  # a checkout on Windows has other line ends
            return hashlib.sha256(file.read().replace(b"\r\n", b"\n")).hexdigest()[:20]
        return hashlib.file_digest(file, "sha256").hexdigest()[:20]


def file_digest(path: Path) -> str:
    """Of every byte of a file, or of every file in a folder."""
    if path.is_dir():
        return digest({item.name: file_digest(item) for item in path.iterdir() if item.name != "__pycache__"})
    if not path.is_file():
        return "absent"
    stat, now = path.stat(), time.time_ns()
    changed = stat.st_ctime_ns if now - stat.st_ctime_ns > _SETTLED_NS else now
    return _read_digest(path, (stat.st_ino, stat.st_size, stat.st_mtime_ns, changed))


def files_digest(paths: Iterable[Path]) -> str:
    """In their order, so that two files which change places are noticed."""
    return digest(list(map(file_digest, paths)))


@functools.cache
def library_version(package: str) -> str:
    """Of whatever installed an import name, without importing it. Empty for Python's own, and for ours."""
    if package in (PACKAGE, *sys.stdlib_module_names):
        return ""
    for name in (package, f"{package}-no-rt"):  # the second is Sionna's; looking through all others is slow
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            return importlib.metadata.version(name)
    owners = importlib.metadata.packages_distributions().get(package, ())
    return " ".join(map(importlib.metadata.version, sorted(owners)))


def _own_libraries() -> dict[str, str]:
    """Those whose upgrade could change a built-in block's result. Sionna 2 computes in PyTorch."""
    on_torch = not library_version("sionna").startswith("1.")
    return {name: library_version(name) for name in (*_NUMERICAL, "sionna", *["torch"] * on_torch)}


def _own_source() -> str:
    specs = [importlib.util.find_spec(f"{PACKAGE}.{part}") for part in _OWN_PARTS]
    folders = [Path(spec.origin).parent for spec in specs if spec and spec.origin]
    return files_digest(path for folder in folders for path in sorted(folder.rglob("*.py")))


# Both are taken on import, since a later edit or upgrade does not reach this process.
LIBRARIES = _own_libraries()
OWN_CODE = digest([_own_source(), LIBRARIES])


class Sources:
    """All that some modules are made of, apart from this package: what they import, and the data they name.

    `folder` is searched for modules first. Nothing is imported.
    """

    def __init__(self, files: Iterable[Path], folder: Path | None = None) -> None:
        self.modules: dict[str, Path] = {}  # those that are imported, by name
        self.files: set[Path] = set()
        self.in_order: list[Path] = []  # as the code names them, which gives each file its role
        self._libraries: dict[str, str] = {}
        self._search = [str(folder)] if folder else []
        for path in files:
            self._read(path, _module_at(path))

    @property
    def digest(self) -> str:
        return digest([files_digest(self.in_order), self._libraries])

    @property
    def version(self) -> str:
        """What weights files record of a plugin file: its files in any order, and its unusual libraries."""
        usual = {line.partition(">")[0] for line in importlib.metadata.requires(PACKAGE) or ()}
        usual |= {"sionna", "sklearn"}  # these are imported by another name than they are installed by
        unusual = {name: version for name, version in self._libraries.items() if name not in usual}
        return digest([digest(sorted(map(file_digest, self.files))), unusual])[:12]

    def _read(self, path: Path, name: str) -> None:
        if path in self.files:
            return
        self.files.add(path)
        self.in_order.append(path)
        package = name if path.stem == "__init__" else name.rpartition(".")[0]
        with contextlib.suppress(SyntaxError, ValueError, OSError):  # a compiled module counts by its bytes
            for node in ast.walk(ast.parse(path.read_bytes())):
                for imported in _imports(node, package):
                    self.follow(imported)
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    named = data_files(node.value, path.parent)
                    self.files.update(named)
                    self.in_order += named

    def follow(self, name: str) -> None:
        """Add a module and the packages above it."""
        parts, search = name.split("."), [*self._search, *sys.path]
        if parts[0] in (PACKAGE, "", *sys.stdlib_module_names):
            return
        for depth in range(1, len(parts) + 1):
            name = ".".join(parts[:depth])
            spec = _find(name, search)
            if spec is None or (depth == 1 and self._is_library(spec)):
                return
            if spec.has_location:
                self.modules[name] = Path(spec.origin)
                self._read(self.modules[name], name)
            search = list(spec.submodule_search_locations or ())

    def _is_library(self, spec: Any) -> bool:
        folders = [Path(folder) for folder in spec.submodule_search_locations or ()]
        if not any({"site-packages", "dist-packages"} & set(folder.parts) for folder in folders):
            return False
        if _is_small(folders[0]):
            return False
        self._libraries[spec.name] = library_version(spec.name)
        return True


def data_files(text: str, folder: Path) -> list[Path]:
    """The data files that a string in a module of `folder` may stand for."""
    if len(text) > 500 or Path(text).suffix.lower() not in _DATA_SUFFIXES:
        return []
    with contextlib.suppress(OSError, ValueError):
        return [path.resolve() for path in (folder / text, Path(text)) if path.is_file()][:1]
    return []


@functools.cache
def _is_small(folder: Path) -> bool:
    return not any(count >= _LIBRARY_FILES for count, _ in enumerate(folder.rglob("*.py")))


def _find(name: str, search: list[str]) -> Any:
    with contextlib.suppress(ImportError, ValueError, KeyError):
        found = PathFinder.find_spec(name.rpartition(".")[2], search)
        return found or (None if "." in name else importlib.util.find_spec(name))  # an editable install


def _module_at(path: Path) -> str:
    loaded = (name for name, module in list(sys.modules.items()) if _file_of(module) == str(path))
    return next(loaded, path.stem)


def _file_of(module: Any) -> str | None:
    return getattr(module, "__dict__", {}).get("__file__")


def files_of(modules: Iterable[str]) -> list[Path]:
    return [Path(file) for name in modules if (file := _file_of(sys.modules.get(name)))]


def _imports(node: ast.AST, package: str) -> Iterator[str]:
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        above = package.split(".")[: package.count(".") + 2 - node.level] if node.level else []
        yield from (".".join(filter(None, [*above, node.module, alias.name])) for alias in node.names)
    elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
        yield from (str(first.value) for first in node.args[:1] if isinstance(first, ast.Constant))
