"""Copy the paper's trained receivers and the studies' fronts from a workspace into the package."""

import json
import shutil
import sys
from pathlib import Path

from duidd.studies.shipped import FOLDER

if __name__ == "__main__":
    workspace = Path(sys.argv[1])
    sources = {path.stem: path for path in (workspace / "reproduce" / "full").glob("*-duidd-*.json")}
    for study in sorted(Path(__file__).parent.glob("*.toml")):
        result = json.loads((workspace / "studies" / study.stem / "results.json").read_text())
        if study.stem.endswith(("best", "cheap")):
            sources[study.stem] = result["best"]["weights"]
        else:
            sources |= {
                f"{study.stem}-{rank}": each["weights"] for rank, each in enumerate(result["front"], 1)
            }
    for old in FOLDER.glob("*.json"):
        old.unlink()
    for name, path in sources.items():
        shutil.copyfile(path, FOLDER / f"{name}.json")
