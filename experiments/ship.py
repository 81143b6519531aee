"""Copy the results of studies from a workspace into the package.

A released name never changes its meaning. A study that ran before gets new names, with an edition, and its
earlier receivers stay and are marked as superseded.
"""

import argparse
import json
import re
import shutil
from pathlib import Path

from duidd.studies.shipped import FOLDER, shipped_paths


def supersede(study):
    """Mark the study's receivers, and return the prefix of its next edition."""
    editions = [0]
    for name, path in shipped_paths().items():
        if match := re.fullmatch(rf"{re.escape(study)}(?:-v(\d+))?(?:-\d+)?", name):
            editions.append(int(match[1] or 1))
            path.write_text(json.dumps(json.loads(path.read_text()) | {"superseded": True}, indent=1) + "\n")
    return f"{study}-v{max(editions) + 1}" if max(editions) else study


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, help="such as WORKSPACE/studies/rayleigh-8x4-front")
    for folder in parser.parse_args().folders:
        result, prefix = json.loads((folder / "results.json").read_text()), supersede(folder.name)
        if folder.name.endswith(("best", "cheap")):
            sources = {prefix: result["best"]}
        else:
            sources = {f"{prefix}-{rank}": each for rank, each in enumerate(result["front"], 1)}
        for name, each in sources.items():
            shutil.copyfile(each["weights"], FOLDER / f"{name}.json")
