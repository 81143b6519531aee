"""The receivers that the paper compares."""

from dataclasses import dataclass

SCENARIOS = ("rayleigh-8x4", "raytraced-16x4")
DETECTORS = {"mmse_pic": "MMSE-PIC", "loco_pic": "LoCo-PIC"}
ITERATIONS = 12
TARGET_BLER = 0.01
BASELINE = "loco_pic ldpc:6 mmse_pic ldpc:6"
SHIPPED_BASELINE = "duidd-mmse-pic-2x6"  # that pattern trained, after a scenario's name
GENIE = "genie"


@dataclass(frozen=True)
class PaperReceiver:
    detector: str  # of the stages after the first
    stages: int
    iterations: int  # a stage
    trained: bool

    @property
    def pattern(self) -> str:
        detectors = ["loco_pic" if self.trained else "lmmse"] + [self.detector] * (self.stages - 1)
        return " ".join(f"{detector} ldpc:{self.iterations}" for detector in detectors)

    @property
    def label(self) -> str:
        split = "+".join([str(self.iterations)] * self.stages)
        if self.stages == 1:
            return f"{'trained ' * self.trained}LMMSE {split}"
        return f"{'DUIDD' if self.trained else 'IDD'} {DETECTORS[self.detector]} {split}"

    @property
    def name(self) -> str:
        kind = "lmmse" if self.stages == 1 else self.detector.replace("_", "-")
        return f"{'duidd' if self.trained else 'idd'}-{kind}-{self.stages}x{self.iterations}"


def variant(detector: str, stages: int, trained: bool, iterations: int | None = None) -> PaperReceiver:
    """Twelve iterations in total, unless a stage's are given."""
    return PaperReceiver(
        detector if stages > 1 else "mmse_pic", stages, iterations or ITERATIONS // stages, trained
    )


def family(detector: str, trained: bool, iterations: int | None = None) -> list[PaperReceiver]:
    return [variant(detector, stages, trained, iterations) for stages in range(1, 5)]


LMMSE = variant("mmse_pic", 1, False)
FAMILIES = [(True, None), (False, None), (False, ITERATIONS)]
ALL = list(
    dict.fromkeys(each for kind in FAMILIES for detector in DETECTORS for each in family(detector, *kind))
)
