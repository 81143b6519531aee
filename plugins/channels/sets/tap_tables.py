"""Sionna's tables of the TDL models. Reading the files avoids importing its framework."""

import importlib.util
import json
from pathlib import Path
from typing import Any


def tap_table(model: str) -> dict[str, Any]:
    """The `delays` and `powers` of a model such as "A" or "B100"."""
    spec = importlib.util.find_spec("sionna")
    assert spec is not None
    models = Path(spec.origin or "").parent / "phy/channel/tr38901/models"
    earliest = min(models.rglob(f"TDL-{model}.json"))  # Sionna 2 has a folder for each issue of a standard
    return dict(json.loads(earliest.read_text()))
