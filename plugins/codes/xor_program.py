"""Codes whose encoder is a list of XORs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from duidd.core import Code, TannerGraph


class XorProgram(NamedTuple):
    """Step i sets the variable `targets[i]` to the XOR of `sources[ends[i] : ends[i + 1]]`."""

    info: np.ndarray
    targets: np.ndarray
    ends: np.ndarray
    sources: np.ndarray
    sent: np.ndarray

    @classmethod
    def of(cls, graph: TannerGraph, targets: Sequence[int], sources: Sequence[np.ndarray]) -> "XorProgram":
        tables = graph.info, targets, np.cumsum([0, *map(len, sources)]), np.concatenate(sources), graph.sent
        return cls(*(np.array(table, np.uint32) for table in tables))


class XorCode(Code):
    graph: TannerGraph
    program: XorProgram

    def encode(self, info_bits: np.ndarray) -> np.ndarray:
        info, targets, ends, sources, sent = self.program
        variables = np.zeros((self.graph.variable_count, len(info_bits)), np.uint8)
        variables[info] = info_bits.T
        for target, inputs in zip(targets, np.split(sources, ends[1:-1]), strict=True):
            variables[target] = np.bitwise_xor.reduce(variables[inputs])
        return variables[sent].T
