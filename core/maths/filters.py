"""Linear filters for a whitened channel with the Gram matrix G, and symbols of variance ν."""

from duidd.core.maths import linalg
from duidd.core.maths.dispatch import overridable
from duidd.core.support.frameworks import ops
from duidd.core.support.lazy import Tensor

TINY = 1e-12
LEAST_GAIN = 1e-9  # a silent user has the gain μ = 0
LEAST_ERROR = 1e-4  # bounds 1 − ν·μ, and with it the precision


@overridable
def mmse_filter(gram: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The unbiased filter diag(1/μ)·A⁻¹ and its precision μ/(1 − ν·μ), for A = G·diag(ν) + I."""
    system = linalg.scale(gram, variance[..., None, :]) + ops.eye(gram.shape[-1], dtype=gram.dtype)
    inverse = linalg.inverse(system, least_pivot=1.0)
    gain = ops.maximum(linalg.product_diagonal(inverse, gram), LEAST_GAIN)
    error = linalg.diagonal(inverse)  # equals 1 − ν·μ, without the cancellation
    return linalg.scale(inverse, 1 / gain[..., None]), gain / ops.maximum(error, LEAST_ERROR)


@overridable
def matched_filter(gram: Tensor, variance: Tensor, kappa: Tensor = 1.0) -> tuple[Tensor, Tensor]:
    """Each user's filter 1/Gᵤᵤ, and its precision: 1/ρᵤ = 1/Gᵤᵤ + κ·Σ_{v≠u} |Gᵤᵥ/Gᵤᵤ|²·νᵥ."""
    gain = ops.maximum(linalg.diagonal(gram), TINY)
    leakage = linalg.matvec(linalg.abs2(gram) * (1 - ops.eye(gram.shape[-1])), variance)
    return 1 / gain, gain / (1 + kappa * leakage / gain)
