"""Real multiplications a coherence block, counted as in the DUIDD paper; see `docs/costs.md`."""

from dataclasses import replace

from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.step import Step

_MOMENT_MULTS = {2: 4, 4: 10, 6: 22, 8: 46}  # a symbol's mean and variance, by bits a symbol


class DetectorWork:
    """The parts that most detectors have, so that `cost()` need count only the detector's own.

    `uses` names shared work beyond G and hᴴy: `lmmse_filter` or `interference_weights`.
    """

    def __init__(self, detector: Step) -> None:
        link, self._place = detector.link, detector.place
        self.sizes = link.antennas, link.users, link.coherence, link.bits_per_symbol  # B, U, T and Q

    def shared(self, *uses: str) -> dict[str, float]:
        """For `Cost.shared`."""
        b, u, t, _ = self.sizes
        optional = {"lmmse_filter": 4 * (u**3 / 2 - 2 * u / 3), "interference_weights": 2 * u**2}
        whitening = {"whitening": 4.0 * b**2 * u} if self._place.coloured else {}
        products = {"gram": 2.0 * b * u * (u + 1), "matched": 4 * t * u * b}
        return products | whitening | {name: optional[name] for name in uses}

    def mmse_filter(self) -> float:
        """Forming and inverting G·diag(ν) + I, its gains, and applying it to one residual."""
        u = self.sizes[1]
        return 4 * (u**3 + 9 * u**2 / 4 + 19 * u / 12 - 1 / 2)

    def rank_one_update(self) -> float:
        """Of that filter and its gains, when one user's variance changes."""
        u = self.sizes[1]
        return 4 * u**2 + 6 * u

    def without_prior(self, own: float, *uses: str) -> Cost:
        """`own` multiplications, then demapping."""
        _, u, t, q = self.sizes
        return Cost(own + 2 * q * t * u, shared=self.shared(*uses), misprint=2 * q * t * u)

    def with_prior(self, own: float, *uses: str) -> Cost:
        """Moments, cancellation, `own` multiplications, demapping and the exchange."""
        _, u, t, q = self.sizes
        common = 4 * t * u**2 + t * u * (_MOMENT_MULTS[q] + q) + 3 * q * t * u
        return Cost(own + common, shared=self.shared(*uses), misprint=6 * q * t * u)

    def cancelling(
        self, own: float, *uses: str, update: float | None = None, opening: Cost | None = None
    ) -> Cost:
        """`with_prior`, or where there is no prior `opening`, which is LMMSE by default.

        Users in turn change their priors within a stage. A detector that can work out one user alone states
        the `update` that brings its filter up to date after each. Any other is charged whole in every turn.
        """
        _, u, t, q = self.sizes
        later, turns = self._place.stage > 1, self._place.turns
        if turns > 1 and update is None:
            return self.with_prior(own, *uses)
        cost = self.with_prior(own, *uses) if later else opening or self.lmmse()
        changed = u * (1 - 1 / turns)  # all but the last group
        extra = changed * ((update or 0) + t * (4 * u + _MOMENT_MULTS[q] + 2 * q))
        return replace(cost, detector_mults=cost.detector_mults + extra, all_turns=turns > 1)

    def lmmse(self) -> Cost:
        """LMMSE detection. A pattern's only detector needs no explicit inverse."""
        b, u, t, q = self.sizes
        if not self._place.only_detector or self._place.coloured:
            cost = self.without_prior(4 * t * u * (u + 1), "lmmse_filter")
            return replace(cost, all_turns=self._place.turns > 1)
        cholesky = b * u * (u + 1) / 2 + u**3 / 3 - u**2 / 8 - 3 * u / 8 + t * u * (b + u + 1 / 2)
        qr = 3 * b * u**2 / 2 + u**3 / 3 + u**2 / 2 - u / 6 + t * u * (b + 1)
        return Cost(4 * min(cholesky, qr) + 2 * q * t * u, misprint=2 * q * t * u)
