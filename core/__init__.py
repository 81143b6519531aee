"""The interfaces and helpers that plugins are written against.

The design, in reading order:

| file | holds |
|---|---|
| `blocks.py`, `steps.py` | the kinds of plugin |
| `syntax.py`, `pattern.py` | from a line of text to stages |
| `scenario.py`, `link.py` | from settings and a seed to received samples |
| `receiver.py` | the graph builder |
| `engines/` | evaluation and gradients, by TensorFlow or by kernels |

The names exported here are public. The modules themselves are not.
"""

from duidd.core.blocks import Block, ChannelSource, Code, Estimator, Loss
from duidd.core.cost import Cost
from duidd.core.errors import DuiddError, InputError, NumericalError
from duidd.core.lazy import Tensor, tf
from duidd.core.linalg import abs2, diagonal, inverse, matvec, scale, solve
from duidd.core.observation import Observation, mmse_filter
from duidd.core.options import FilePath, Options
from duidd.core.qam import constellation, demap, moments
from duidd.core.randomness import FrameRandom
from duidd.core.shape import LinkShape
from duidd.core.sionna_adapter import SionnaDetector
from duidd.core.steps import Decoded, Decoder, Detector, Exchange, Parameter, Params, Place, StageLLRs
from duidd.core.tanner import TannerGraph

__all__ = [
    "Block",
    "ChannelSource",
    "Code",
    "Cost",
    "Decoded",
    "Decoder",
    "Detector",
    "DuiddError",
    "Estimator",
    "Exchange",
    "FilePath",
    "FrameRandom",
    "InputError",
    "LinkShape",
    "Loss",
    "NumericalError",
    "Observation",
    "Options",
    "Parameter",
    "Params",
    "Place",
    "SionnaDetector",
    "StageLLRs",
    "TannerGraph",
    "Tensor",
    "abs2",
    "constellation",
    "demap",
    "diagonal",
    "inverse",
    "matvec",
    "mmse_filter",
    "moments",
    "scale",
    "solve",
    "tf",
]
