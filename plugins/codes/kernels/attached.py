"""Encoding as a list of XORs, run on 32 codewords at once: bit w of a word belongs to codeword w."""

import numpy as np

from duidd.core.engines.kernels.attach import stands_in_for
from duidd.core.vectors.compiler import kernel
from duidd.plugins.codes.xor_program import XorCode


@kernel
def _encode(
    tables: tuple[np.ndarray, ...], info_bits: np.ndarray, slices: np.ndarray, code_bits: np.ndarray
) -> None:
    info, targets, ends, sources, sent = tables
    variables, packed = slices[0], slices[1]
    for first in range(0, len(info_bits), 32):
        words = min(32, len(info_bits) - first)
        packed[:] = 0
        for word in range(words):
            bits = info_bits[first + word]
            for i in range(len(bits)):
                packed[i] |= np.uint32(bits[i]) << np.uint32(word)
        for i in range(len(info)):
            variables[info[i]] = packed[i]
        for step in range(len(targets)):
            parity = np.uint32(0)
            for source in range(ends[step], ends[step + 1]):
                parity ^= variables[sources[source]]
            variables[targets[step]] = parity
        for i in range(len(sent)):
            packed[i] = variables[sent[i]]
        for word in range(words):
            bits = code_bits[first + word]
            for i in range(len(bits)):
                bits[i] = np.uint32(packed[i] >> np.uint32(word)) & np.uint32(1)


@stands_in_for(XorCode, "encode")
def encode(code: XorCode, info_bits: np.ndarray) -> np.ndarray:
    code_bits = np.empty((len(info_bits), len(code.program.sent)), np.uint8)
    slices = np.zeros((2, max(code.graph.variable_count, code_bits.shape[1])), np.uint32)
    _encode(tuple(code.program), np.ascontiguousarray(info_bits, np.uint8), slices, code_bits)
    return code_bits
