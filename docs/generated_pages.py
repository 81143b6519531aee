"""MkDocs hooks: the site's pages that come from elsewhere in the project, or from the code."""

import re
import subprocess
import sys
from pathlib import Path

from mkdocs.structure.files import File

import duidd
from duidd import core

ROOT = Path(__file__).parents[1]
COMMANDS = [name for name in duidd.__all__ if name.islower() and name not in ("layer", "register")]


def from_the_root(name):
    text = (ROOT / name).read_text("utf-8")
    return (
        text.replace("](docs/", "](")
        .replace("](CONTRIBUTING.md", "](contributing.md")
        .replace("](CHANGELOG.md", "](changelog.md")
        .replace("[MIT](LICENSE)", "MIT")
    )


def commands():
    sections = ["# Commands\n\nThis is what `duidd COMMAND --help` prints."]
    for words in (name.split("_") for name in COMMANDS):
        usage = subprocess.check_output([sys.executable, "-m", "duidd", *words, "--help"], text=True)
        sections.append(f"## {' '.join(words)}\n\n```text\n{usage}```")
    return "\n\n".join(sections)


def python():
    sections = [
        "# Python",
        "Each [command](commands.md) is a function here, and its arguments are the command's flags.",
    ]
    for title, module in (("Functions", duidd), ("For plugins", core)):
        sections.append(f"## {title}")
        names = (
            name
            for name in module.__all__
            if name not in ("tf", "ops") and (module is duidd or name not in duidd.__all__)
        )
        sections += [f"::: {module.__name__}.{name}\n    options:\n      heading_level: 3" for name in names]
    return "\n\n".join(sections)


def on_files(files, config):
    pages = {
        "index.md": from_the_root("README.md"),
        "contributing.md": from_the_root("CONTRIBUTING.md"),
        "changelog.md": from_the_root("CHANGELOG.md"),
        "commands.md": commands(),
        "python.md": python(),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, **context):
    """The tests save a block that says `file=NAME`. Here that name becomes its title."""
    markdown = markdown.replace("```text output", '```text title="output"')
    return re.sub(r"^(```\w+) file=(\S+)$", r'\1 title="\2"', markdown, flags=re.MULTILINE)
