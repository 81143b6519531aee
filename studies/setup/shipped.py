"""The trained receivers that come with the package."""

from pathlib import Path

from duidd.core.graph.weights import Weights

FOLDER = Path(__file__).parents[1] / "receivers"
ANY_UPLINK = "pusch-any"


def shipped_paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.json"))}


def shipped_weights() -> dict[str, Weights]:
    return {name: Weights.load(path) for name, path in shipped_paths().items()}
