"""What the kernel of each kind of block is given. It attaches itself to its class with `stands_in_for`.

| method | the kernel takes, after the block and the tape | and gives |
|---|---|---|
| `detect` | a `KernelObservation`, the prior or None, the parameters | extrinsic LLRs |
| `detect_rows` | no tape: a `KernelObservation`, `SoftSymbols`, the rows, the parameters | their LLRs |
| `refine` | as `detect` | a `KernelRefinement` |
| `send_data` | no tape: the planes of the data symbols, if `send` treats each symbol apart | likewise |
| `to_elements`, `to_symbols` | as the definition, as planes [frame, stream, (2,) element] | likewise |
| `priority` | no tape: a `KernelObservation`, a function that gives the prior, params | [frame, stream] |
| `prior`, `decoder_input` | as the definition, with functions that give the LLRs | LLRs |
| `decode` | LLRs, the state or None, the parameters, a `Goal` | a `KernelDecoded` |
| `loss` | as the definition, with the bits as bytes | each user's loss |

LLRs are bit planes (`layout.py`). `encode`, `send` and `apply` have no gradient, so their kernels take
no tape. Those of `to_elements` and `to_symbols` are also given single streams.
"""

from typing import NamedTuple

import numpy as np

from duidd.core.engines.kernels.estimate import KernelEstimate
from duidd.core.interfaces.block import stands_in_for
from duidd.core.interfaces.decoder import Decoded, Effort, Goal
from duidd.core.interfaces.grid import Distortion

__all__ = ["Effort", "Goal", "KernelDecoded", "KernelRefinement", "stands_in_for"]


class KernelDecoded(NamedTuple):
    """A decoder's result, from which a kernel may leave out what its `Goal` does not need."""

    decoded: Decoded
    effort: Effort
    kept: np.ndarray | None = None  # bool [row]: those that the posterior and the state have, if not all
    with_state: np.ndarray | None = None  # bool [row, code block]: the state is then [such a block, 1, …]


class KernelRefinement(NamedTuple):
    """As `Refinement`. The samples and the distortion's mean are planes [frame, row, 2, element]."""

    estimate: KernelEstimate
    noise_covariance: np.ndarray | None = None
    y: np.ndarray | None = None
    distortion: Distortion | None = None
