"""Copy studies' winners from a workspace into the package. A released name never changes its meaning."""

import argparse
import json
import re
import sys
from dataclasses import asdict, replace
from pathlib import Path

import duidd
from duidd.core.graph.weights import Weights
from duidd.studies.setup.scenarios import load_scenario
from duidd.studies.setup.shipped import FOLDER, shipped_paths

OF_THE_WORKSPACE = "study", "token", "stamp"
DETAILS = {"points": [], "gain": None, "thresholds": {}, "weights": None}


def on_its_preset(path, stored, name):
    """What is listed under a preset's name must be measured on it, wherever the receiver was trained."""
    preset = load_scenario(name).describe()
    elsewhere = json.loads(json.dumps(preset)) != stored["scenario"]
    if not elsewhere and len(stored["result"]["thresholds"]) < 2:
        return {}
    settings = {key: stored[key] for key in ("target_bler", "frames")}
    (result,) = duidd.compare([path], scenario=name, **settings).receivers
    own = {"label": stored["result"]["label"]}
    moved = {"scenario_name": name, "scenario": preset, "trained_on": stored["scenario"]} if elsewhere else {}
    return moved | {"result": asdict(result) | own}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, help="such as WORKSPACE/studies/any-channel")
    parser.add_argument("--preset", help="under which to list them; by default the one they were found on")
    arguments = parser.parse_args()
    for folder in arguments.folders:
        if folder.name in shipped_paths():
            sys.exit(f"{folder.name} is shipped already; give the study a name that says how it differs")
        path = Path(json.loads((folder / "results.json").read_text())["best"]["weights"])
        weights = Weights.load(path)
        origin = {key: value for key, value in weights.origin.items() if key not in OF_THE_WORKSPACE}
        origin |= on_its_preset(path, origin, arguments.preset or origin["scenario_name"])
        origin["result"] |= DETAILS
        origin["command"] = re.sub(r" --workspace=\S+", "", origin["command"])
        replace(weights, origin=origin).save(FOLDER / f"{folder.name}.json")
