"""Detectors, refiners and decoders whose definitions are PyTorch.

They run on the CPU. Modules and `nn.Parameter`s among a step's attributes are trained, saved and loaded as
its parameters, and so are the modules' buffers. Modules are in training mode only while they are trained.
"""

from typing import Any

from duidd.core.interfaces.decoder import Decoder
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.refiner import Refiner
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Place, Step
from duidd.core.support.frameworks import import_torch


class _InTorch(Step):
    framework = "torch"
    jit = False

    def __init__(self, options: Any, link: LinkShape, place: Place) -> None:
        import_torch()
        super().__init__(options, link, place)


class TorchDetector(_InTorch, Detector):
    """A `Detector` whose `observation`, `prior`, `params`, `state` and result are torch tensors.

    The shapes are those of `Detector.detect`. The helpers of `duidd.core` take torch tensors too.
    """


class TorchRefiner(_InTorch, Refiner):
    """A `Refiner` whose `grid`, `estimate`, `prior`, `params` and result are torch tensors.

    The shapes are those of `Refiner.refine`. The helpers of `duidd.core` take torch tensors too.
    """


class TorchDecoder(_InTorch, Decoder):
    """A `Decoder` whose `llr`, `state`, `params` and result are torch tensors of the same shapes."""
