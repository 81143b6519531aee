"""What the kernel of each kind of block is given. It attaches itself to its class with `stands_in_for`.

| method | the kernel takes, after the block and the tape | and gives |
|---|---|---|
| `detect` | a `KernelObservation`, the prior or None, the parameters | extrinsic LLRs |
| `detect_rows` | no tape: a `KernelObservation`, `Beliefs`, the rows, the parameters | their LLRs |
| `refine` | the `Batch`, the prior or None, the parameters | a `ChannelEstimate` |
| `priority` | no tape: a `KernelObservation` | [frame, user] |
| `prior`, `decoder_input` | as the definition, with functions that give the LLRs | LLRs |
| `decode` | LLRs, the state or None, the parameters, a `Goal` | `Decoded` and an `Effort` |
| `loss` | as the definition, with the bits as bytes | each block's loss |

LLRs are bit planes (`layout.py`). A code's `encode` has no gradient, so it takes no tape.
"""

from typing import NamedTuple

import numpy as np

from duidd.core.interfaces.block import stands_in_for

__all__ = ["Effort", "Goal", "stands_in_for"]


class Goal(NamedTuple):
    """What a decoder's kernel may leave out."""

    last: bool  # nothing follows: only the information LLRs are needed
    early_exit: bool
    alone: bool = False  # each row is one user, who settles alone and keeps a posterior
    state: bool = True
    spare: bool = False  # no later stage decodes a user whose checks hold, so it needs no state


class Effort(NamedTuple):
    iterations: np.ndarray  # [row, user]
    settled: np.ndarray | None = None  # [row]: its checks hold; unless `alone`, the result leaves it out
    holds: np.ndarray | None = None  # [row, user], with `spare`; the state is then [other word, 1, …]
