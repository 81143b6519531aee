"""Modulation, code rate and transport block size (TS 38.214 §6.1.4)."""

import functools
import math

# The code rates times 1,024, by table and by bits a symbol, in the order of their indices.
_RATES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
    3: {
        2: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602),
        4: (340, 378, 434, 490, 553, 616),
        6: (438, 466, 517, 567, 616, 666, 719, 772),
    },
}
# What tables 6.1.4.1-1 and -2 have in place of the tables 1 and 3. Their first rows are π/2-BPSK.
_PRECODED_RATES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {1: (240, 314), 2: _RATES[1][2][2:], 4: _RATES[1][4], 6: _RATES[1][6][1:]},
    3: {
        1: (60, 80, 100, 128, 156, 198),
        2: _RATES[1][2],
        4: (378, 434, 490, 553, 616, 658, 699, 772),
        6: (567, 616, 666, 772),
    },
}
_SMALL_SIZES = (
    *range(24, 193, 8), *range(208, 385, 16), *range(408, 577, 24), *range(608, 769, 32), 808, 848, 888, 928,
    984, 1032, 1064, *range(1128, 1353, 32), *range(1416, 1929, 64), *range(2024, 2281, 64),
    *range(2408, 2857, 64), 2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824,
)  # fmt: skip
_MOST_ELEMENTS = 156  # of a resource block that count


@functools.cache
def mcs_table(table: int, precoded: bool = False, pi2bpsk: bool = False) -> list[tuple[int, float]]:
    """Each index's bits a symbol and code rate. Without `pi2bpsk`, such rows are QPSK at half the rate."""
    by_bits = (_RATES | _PRECODED_RATES if precoded else _RATES)[table]
    rows = [(bits, rate / 1024) for bits, rates in by_bits.items() for rate in rates]
    return [(2, rate / 2) if bits == 1 and not pi2bpsk else (bits, rate) for bits, rate in rows]


def block_size(elements: int, prbs: int, layers: int, bits: int, rate: float) -> int:
    """`elements` carry data in one resource block."""
    info = min(elements, _MOST_ELEMENTS) * prbs * rate * bits * layers
    if info <= _SMALL_SIZES[-1]:
        step = 2 ** max(3, math.floor(math.log2(info)) - 6)
        return next(size for size in _SMALL_SIZES if size >= info // step * step)
    step = 2 ** (math.floor(math.log2(info - 24)) - 5)
    total = max(3840, step * math.floor((info - 24) / step + 0.5)) + 24
    blocks = math.ceil(total / 3816) if rate <= 0.25 else math.ceil(total / 8424) if total - 24 > 8424 else 1
    return 8 * blocks * math.ceil(total / (8 * blocks)) - 24


def limited_buffer_size(carrier_prbs: int, layers: int, table: int) -> int:
    """TBS_LBRM (TS 38.212 §5.4.2.1)."""
    prbs = next((most for most in (32, 66, 107, 135, 162, 217) if carrier_prbs <= most), 273)
    return block_size(_MOST_ELEMENTS, prbs, layers, 8 if table == 2 else 6, 948 / 1024)
