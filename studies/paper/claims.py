"""The paper's claims at 1% BLER, and verdicts computed from our measurements."""

from collections.abc import Mapping
from dataclasses import dataclass

from duidd.studies.paper.receivers import LMMSE, SCENARIOS, PaperReceiver, family, variant
from duidd.studies.reports.tables import Table
from duidd.studies.simulation.crossing import Estimate, figures
from duidd.studies.simulation.results import Performance, gain

_READING, _ABOUT = 0.1, 0.2  # dB: how exactly the paper's figures, and its "about equal", are taken
_VAGUE = 0.7  # dB: a wider interval confirms nothing


@dataclass(frozen=True)
class Claim:
    """A gain in dB: the paper's (None if it only says "better"), and ours with its 95% interval."""

    scenario: str
    claim: str
    paper_db: float | None
    measured_db: float | None
    low_db: float | None
    high_db: float | None
    verdict: str


def verdict(ours: Estimate | None, paper_db: float | None, slack: float) -> str:
    if ours is None:
        return "not measured"
    if paper_db is None:
        return "holds" if ours.low > 0 else "does not hold" if ours.high < 0 else "undecided"
    if ours.high < paper_db - slack:
        return "does not hold"
    if ours.low > paper_db + slack:
        return "exceeded"
    return "holds" if ours.high - ours.low <= _VAGUE else "undecided"


_MMSE, _LOCO, _IDD = variant("mmse_pic", 2, True), variant("loco_pic", 2, True), variant("mmse_pic", 2, False)
_Pairs = list[tuple[PaperReceiver, PaperReceiver]]  # (better, reference); of several, the largest gain counts
_CLAIMS: dict[str, list[tuple[_Pairs, float | None, float]]] = {
    SCENARIOS[0]: [
        ([(_MMSE, _IDD)], 0.6, _READING),
        ([(_MMSE, LMMSE)], 2.0, _READING),
        ([(_LOCO, _MMSE)], -0.2, _READING),
        ([(variant("mmse_pic", 3, True), variant("mmse_pic", 3, False, 12))], 0.0, _READING),
        ([(variant("loco_pic", 3, True), variant("mmse_pic", 2, False, 12))], 0.0, _ABOUT),
    ],
    SCENARIOS[1]: [
        ([(_MMSE, _IDD)], 1.2, _READING),
        ([(_MMSE, LMMSE)], 2.8, _READING),
        (list(zip(family("mmse_pic", True), family("mmse_pic", False), strict=True)), 1.4, _READING),
        ([(_LOCO, _IDD)], 0.0, _ABOUT),
        ([(_MMSE, variant("mmse_pic", 4, False, 12))], None, 0),
    ],
}


def judge(scenario: str, measured: Mapping[PaperReceiver, Performance]) -> list[Claim]:
    claims = []
    for pairs, paper_db, slack in _CLAIMS[scenario]:
        gains = [
            found for better, reference in pairs if (found := gain(measured[better], measured[reference]))
        ]
        ours = max(gains, key=lambda found: found.value, default=None)
        text = f"{pairs[0][0].label} over {pairs[0][1].label}"
        text = text if len(pairs) == 1 else "DUIDD over IDD with MMSE-PIC, at most, for 1 to 4 stages"
        claims.append(Claim(scenario, text, paper_db, *figures(ours), verdict(ours, paper_db, slack)))
    return claims


def claims_table(claims: list[Claim]) -> Table:
    def ours(claim: Claim) -> str | None:
        return (
            None
            if claim.measured_db is None
            else str(Estimate(claim.measured_db, claim.low_db or 0, claim.high_db or 0))
        )

    rows = [
        [
            claim.scenario,
            claim.claim,
            "above 0" if claim.paper_db is None else f"{claim.paper_db:+.1f}",
            ours(claim),
            claim.verdict,
        ]
        for claim in claims
    ]
    return Table(["scenario", "gain of", "paper (dB)", "ours (dB)", "verdict"], rows)
