"""Sionna's tables of the TDL models. Reading the files avoids importing its framework."""

import importlib.util
import json
from pathlib import Path

import numpy as np


def delay_profile(model: str) -> tuple[np.ndarray, np.ndarray]:
    """Each tap's delay and its share of the power.

    The delays are in ns for a model such as "B100", and in delay spreads for one such as "A".
    """
    spec = importlib.util.find_spec("sionna")
    assert spec is not None
    models = Path(spec.origin or "").parent / "phy/channel/tr38901/models"
    earliest = min(models.rglob(f"TDL-{model}.json"))  # Sionna 2 has a folder for each issue of a standard
    table = json.loads(earliest.read_text())
    powers = 10 ** (np.array(table["powers"]) / 10)
    return np.array(table["delays"]), powers / powers.sum()
