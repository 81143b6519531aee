"""A new plugin package that works as it is."""

import keyword
import re
from pathlib import Path

import jinja2

from duidd.core.interfaces.catalog import KINDS, Catalog, namespace
from duidd.core.support.errors import InputError, shorten, unknown
from duidd.core.support.files import atomic
from duidd.core.support.files.text import fold
from duidd.core.support.frameworks import FRAMEWORKS


def write_package(kind: str, name: str, parent: Path, catalog: Catalog, framework: str) -> tuple[Path, Path]:
    """Returns the package's folder and its module."""
    kind, name = fold(kind), fold(name)
    if kind not in KINDS:
        raise InputError(unknown("kind", kind, KINDS))
    if (framework := fold(framework).removeprefix("py")) not in FRAMEWORKS:
        raise InputError(unknown("framework", framework, FRAMEWORKS))
    in_torch = framework == "torch"
    if in_torch and kind not in ("detector", "refiner"):
        raise InputError(f"a detector or a refiner can be written in torch, and a {kind} cannot")
    if not re.fullmatch(r"[a-z]([a-z0-9_]{0,58}[a-z0-9])?", name):
        raise InputError(
            f"the name {shorten(name)} must be up to 60 letters, digits and underscores, a letter first"
        )
    if catalog.matching(name, namespace(kind)):
        raise InputError(f"the name '{name}' is taken; choose another")
    folder = parent / f"duidd-{name.replace('_', '-')}"
    if folder.is_file() or any(folder.glob("*")):
        raise InputError(f"{folder} exists already")
    class_name = name.title().replace("_", "")
    names = {
        "name": name,
        "package": folder.name,
        "requirement": "duidd[torch]" if in_torch else "duidd",
        "class_name": class_name + "Plugin" * keyword.iskeyword(class_name),
    }
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")), keep_trailing_newline=True
    )
    module = folder / f"duidd_{name}.py"
    atomic.require_writable(module)
    files = {
        module: f"{'torch_' * in_torch}{kind}.py",
        folder / "pyproject.toml": "pyproject.toml",
        folder / f"test_{name}.py": "test.py",
    }
    with atomic.together():
        for path, template in files.items():
            atomic.write_text(path, templates.get_template(f"{template}.jinja").render(names, kind=kind))
    return folder, module
