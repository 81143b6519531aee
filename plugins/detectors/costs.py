"""Real multiplications per coherence block, counted as in the DUIDD paper; see `docs/costs.md`."""

from duidd.core import Cost, LinkShape, Place

_MOMENT_MULTS = {2: 4, 4: 10, 6: 22, 8: 46}  # a symbol's mean and variance, by bits a symbol


def sizes(link: LinkShape) -> tuple[int, int, int, int]:
    """B, U, T and Q."""
    return link.antennas, link.users, link.coherence, link.bits_per_symbol


def shared(link: LinkShape, inverse: bool = False, interference: bool = False) -> dict[str, float]:
    b, u, t, _ = sizes(link)
    work = {"gram": 2.0 * b * u * (u + 1), "matched": 4 * t * u * b}
    if inverse:
        work["lmmse_filter"] = 4 * (u**3 / 2 - 2 * u / 3)
    if interference:
        work["interference_weights"] = 2 * u**2
    return work


def without_prior(link: LinkShape, own: float, work: dict[str, float]) -> Cost:
    """`own` multiplications, then demapping."""
    _, u, t, q = sizes(link)
    return Cost(own + 2 * q * t * u, shared=work, misprint=2 * q * t * u)


def with_prior(link: LinkShape, own: float, work: dict[str, float]) -> Cost:
    """Moments, cancellation, `own` multiplications, demapping and the exchange."""
    _, u, t, q = sizes(link)
    common = 4 * t * u**2 + t * u * (_MOMENT_MULTS[q] + q) + 3 * q * t * u
    return Cost(own + common, shared=work, misprint=6 * q * t * u)


def mmse_filter(u: int) -> float:
    """Forming and inverting G·diag(ν) + I, its gains, and applying it to one residual."""
    return 4 * (u**3 + 9 * u**2 / 4 + 19 * u / 12 - 1 / 2)


def lmmse(link: LinkShape, place: Place) -> Cost:
    b, u, t, _ = sizes(link)
    if not place.only_detector:
        return without_prior(link, 4 * t * u * (u + 1), shared(link, inverse=True))
    cholesky = b * u * (u + 1) / 2 + u**3 / 3 - u**2 / 8 - 3 * u / 8 + t * u * (b + u + 1 / 2)
    qr = 3 * b * u**2 / 2 + u**3 / 3 + u**2 / 2 - u / 6 + t * u * (b + 1)
    return without_prior(link, 4 * min(cholesky, qr), {})
