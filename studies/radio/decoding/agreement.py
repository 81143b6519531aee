"""Whether a transmission's own LLRs bear out a payload that was not found from them alone."""

import numpy as np
from scipy.special import expit

from duidd.core.link.link import encoded
from duidd.core.nr.transport import TransportBlock

# In standard deviations. Where a payload is merely guessed, this test is all that stands behind it, and
# another block passes it once in 3 million times. Elsewhere a CRC has to hold by mistake as well.
GUESSED, DECODED = 5.0, 3.0
_SUREST = 0.25  # the share of the bits among which contradictions are counted
_OVERCONFIDENCE = 2.0  # by which a detector's LLRs may be too large
_STRAY = 0.005  # the share of sure bits that may still be wrong, as under a short burst of interference


def signs_of(transport: TransportBlock, payload_llr: np.ndarray) -> np.ndarray:
    """The payload's coded bits as ±1, [code block, n]."""
    info_bits = transport.segment((payload_llr[None] > 0).view(np.uint8))
    return 2 * encoded(transport.code, info_bits)[0].astype(np.float32) - 1


def bears_out(llr: np.ndarray, signs: np.ndarray, deviations: float) -> bool:
    """Both are [code block, n], and `llr` is zero on the bits that were not sent.

    The correlation Σ llr·sign, whose variance is Σ llr² for an unrelated block, shows that something like
    this block was sent. Two payloads may share most of their bits, such as their padding, so no code block
    may be contradicted either.
    """
    votes = llr.astype(float) * signs
    return bool(votes.sum() > deviations * np.linalg.norm(votes)) and not any(map(_contradicts, votes))


def _contradicts(votes: np.ndarray) -> bool:
    """Whether more of the surest bits disagree than their own LLRs allow for."""
    sent = votes[votes != 0]
    surest = sent[np.argsort(-np.abs(sent))[: round(_SUREST * len(sent))]]
    expected = expit(-np.abs(surest) / _OVERCONFIDENCE).sum() + _STRAY * len(surest)
    return bool(np.count_nonzero(surest < 0) > expected + 3 * expected**0.5)
