"""Copy studies' winners from a workspace into the package. A released name never changes its meaning."""

import argparse
import json
import shutil
import sys
from pathlib import Path

from duidd.studies.shipped import FOLDER

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folders", nargs="+", type=Path, help="such as WORKSPACE/studies/rayleigh-8x4-in-turn"
    )
    for folder in parser.parse_args().folders:
        if (target := FOLDER / f"{folder.name}.json").exists():
            sys.exit(f"{target.stem} is shipped already; give the study a name that says how it differs")
        shutil.copyfile(json.loads((folder / "results.json").read_text())["best"]["weights"], target)
