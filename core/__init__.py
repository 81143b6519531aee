"""The interfaces and helpers that plugins are written against.

`CONTRIBUTING.md` has the map of its rooms. Start reading at `graph/loop.py`.

The names exported here are public. The modules themselves are not.
"""

from duidd.core.interfaces.block import Block, stands_in_for
from duidd.core.interfaces.channel import ChannelSource
from duidd.core.interfaces.code import Code
from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.decoder import Decoded, Decoder
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.detector_work import DetectorWork
from duidd.core.interfaces.estimator import Estimator
from duidd.core.interfaces.exchange import Exchange, StageLLRs
from duidd.core.interfaces.grid import Bussgang, ChannelEstimate, Distortion, Grid, Refinement
from duidd.core.interfaces.impairment import Impairment
from duidd.core.interfaces.log import LogFormat, LogRow
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.message_passing import MessagePassing, MessageWeights
from duidd.core.interfaces.observation import Observation, noise_precision
from duidd.core.interfaces.randomness import FrameRandom
from duidd.core.interfaces.recording import Grids, RecordingFormat, Request, SlotTime, TimeSamples
from duidd.core.interfaces.refiner import Refiner
from duidd.core.interfaces.scheduler import Scheduler
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.sionna_detector import SionnaDetector
from duidd.core.interfaces.step import Edit, Parameter, Params, Place
from duidd.core.interfaces.torch_steps import TorchDecoder, TorchDetector, TorchRefiner
from duidd.core.interfaces.waveform import Waveform
from duidd.core.maths.filters import matched_filter, mmse_filter
from duidd.core.maths.fixed_point import FixedPoint
from duidd.core.maths.linalg import abs2, dft, diagonal, inverse, matvec, mean_over_symbols, scale, solve
from duidd.core.maths.qam import (
    axis_demap,
    axis_moments,
    axis_posterior,
    bit_table,
    constellation,
    demap,
    moments,
    posterior,
)
from duidd.core.maths.tanner import TannerGraph
from duidd.core.support.errors import DuiddError, InputError, NumericalError
from duidd.core.support.frameworks import ops
from duidd.core.support.lazy import Tensor, tf
from duidd.core.support.options import FilePath, Options, Span
from duidd.core.support.sequences import Indices

__all__ = [
    "Block",
    "Bussgang",
    "ChannelEstimate",
    "ChannelSource",
    "Code",
    "Cost",
    "Decoded",
    "Decoder",
    "Detector",
    "DetectorWork",
    "Distortion",
    "DuiddError",
    "Edit",
    "Estimator",
    "Exchange",
    "FilePath",
    "FixedPoint",
    "FrameRandom",
    "Grid",
    "Grids",
    "Impairment",
    "Indices",
    "InputError",
    "LinkShape",
    "LogFormat",
    "LogRow",
    "Loss",
    "MessagePassing",
    "MessageWeights",
    "NumericalError",
    "Observation",
    "Options",
    "Parameter",
    "Params",
    "Place",
    "RecordingFormat",
    "Refinement",
    "Refiner",
    "Request",
    "Scheduler",
    "SionnaDetector",
    "SlotTime",
    "Span",
    "StageLLRs",
    "TannerGraph",
    "Tensor",
    "TimeSamples",
    "TorchDecoder",
    "TorchDetector",
    "TorchRefiner",
    "Waveform",
    "abs2",
    "axis_demap",
    "axis_moments",
    "axis_posterior",
    "bit_table",
    "constellation",
    "demap",
    "dft",
    "diagonal",
    "inverse",
    "matched_filter",
    "matvec",
    "mean_over_symbols",
    "mmse_filter",
    "moments",
    "noise_precision",
    "ops",
    "posterior",
    "scale",
    "solve",
    "stands_in_for",
    "tf",
]
