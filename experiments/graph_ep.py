"""The example `graph_ep`, trained inside the loop, against `ep` and `tree` on a fully loaded link."""

from pathlib import Path

import duidd

PLUGIN = Path(__file__).parents[1] / "examples" / "duidd-graph-ep" / "duidd_graph_ep.py"
LINK = {"users": 4, "antennas": 4, "subcarriers": 12}
SEED = 2024


def trained(detector):
    pattern = f"({detector} ldpc:6[schedule=layered,rule=offset])*2"
    out = f"{detector.partition(':')[0]}.json"
    return duidd.train(LINK, pattern, steps=300, batch=20, out=out, plugins=[PLUGIN]).weights


if __name__ == "__main__":
    sources = list(map(trained, ("ep:2", "graph_ep:2", "tree")))
    result = duidd.compare(sources, scenario=LINK, target_bler=0.1, frames=6000, seed=SEED, plugins=[PLUGIN])
    print(result._table().markdown())
