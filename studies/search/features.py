"""Patterns as numbers, so that "near" and "alike" have a meaning."""

import functools
import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from duidd.core.graph.costs import ReceiverCost
from duidd.core.patterns.pattern import Pattern, parse_pattern
from duidd.registry.discovery import installed
from duidd.studies.search.records import Trial

Features = Mapping[str, float]


def features(pattern: Pattern, cost: ReceiverCost | Trial) -> Features:
    """Each is scaled so that a difference of 1 matters about as much as another block does."""
    counts = np.array([(stage.decoder.iterations or 1) if stage.decoder else 0 for stage in pattern.stages])
    total, later = counts.sum(), max(len(counts) - 1, 1)
    found: dict[str, float] = defaultdict(
        float,
        {
            "iterations": 2 * math.log(total),
            "few iterations": 3 / total,
            "multiplications": math.log(1 + cost.detector_mults),
            "stages": 1.5 * math.log(len(counts)),
            "first share": 2 * counts[0] / total,
            "last share": 2 * counts[-1] / total,
            "unevenness": 3 * np.square(counts / total - 1 / len(counts)).sum(),
        },
    )
    for number, stage in enumerate(pattern.stages):
        if stage.detector:
            found[f"{'later' if number else 'first'} {stage.detector}"] += 0.7 / later if number else 0.7
            found[f"last {stage.detector}"] += 0.3 * (number == len(counts) - 1)
        if stage.exchange:
            found[str(stage.exchange)] += 0.4 / later
        for refiner in stage.refiners:
            found[f"{'later' if number else 'first'} {refiner}"] += 0.7 / later if number else 0.7
            found["refined"] = 1
        if stage.scheduler:
            found[str(stage.scheduler)] += 0.5 / len(counts)
            found["in turn"] += (0.5 / len(counts)) + 0.5 * counts[number] / total
        if stage.decoder:
            for option in [("", ""), *stage.decoder.options]:
                found[f"{stage.decoder.block.name} {option}"] += 0.7 * counts[number] / total
    return found


@functools.lru_cache(maxsize=4096)
def features_of(trial: Trial) -> Features:
    return features(parse_pattern(trial.pattern, installed()), trial)


def distance(one: Features, other: Features) -> float:
    return sum((one.get(key, 0) - other.get(key, 0)) ** 2 for key in one.keys() | other.keys())
