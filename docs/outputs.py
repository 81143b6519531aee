"""Run the manual's examples again, and rewrite each block that is marked `text output`.

Such a block shows what the example just before it prints. Give pages as arguments, or none for all.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w+)( \S+)?\n(.*?)^```\n", re.MULTILINE | re.DOTALL)
RUNNERS = {"sh": ["sh", "-ec"], "console": ["sh", "-ec"], "python": [sys.executable, "-c"]}
VARIABLES = {
    "COLUMNS": "110",
    "DUIDD_WORKSPACE": "duidd-runs",
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
}


def refreshed(text, folder):
    """Examples are run up to the page's last output, since one may need the files of another."""
    end, printed = text.rfind("```text output"), ""

    def visit(block):
        nonlocal printed
        language, mark, code = block[1], (block[2] or "").strip(), block[3]
        is_shown = text[block.end() :].lstrip().startswith("```text output")
        if mark == "output":
            return f"```text output\n{printed}```\n"
        if mark.startswith("file="):
            (folder / mark.removeprefix("file=")).write_text(code, "utf-8")
        elif is_shown or (language in ("sh", "python") and block.start() < end):
            command, variables = [*RUNNERS[language], code], os.environ | VARIABLES
            printed = subprocess.check_output(command, cwd=folder, env=variables, text=True)
            printed = printed.replace(f"{folder}{os.sep}", "")
        return block[0]

    return BLOCK.sub(visit, text)


if __name__ == "__main__":
    for page in [*map(Path, sys.argv[1:])] or [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]:
        with tempfile.TemporaryDirectory() as name:
            shutil.copytree(ROOT / "examples", Path(name) / "examples")
            page.write_text(refreshed(page.read_text("utf-8"), Path(name).resolve()), "utf-8")
