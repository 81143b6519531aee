"""`layer`."""

from pathlib import Path
from typing import Any, Unpack

from duidd.api.common import Common, Context
from duidd.core.support.errors import InputError, unknown
from duidd.core.support.files.text import fold
from duidd.core.support.lazy import import_tensorflow
from duidd.studies.setup.scenarios import ScenarioLike

_LAYOUTS = ("capture", "sionna")


def layer(
    scenario: ScenarioLike,
    pattern: str | None = None,
    weights: str | Path | None = None,
    *,
    layout: str = "capture",
    resource_grid: Any = None,
    early_exit: bool = False,
    **common: Unpack[Common],
) -> Any:
    """A receiver as a Keras layer, whose call `(y, h, n0)` gives information LLRs [frame, user, k].

    With `layout="sionna"` it takes the tensors of Sionna's OFDM blocks, and their `resource_grid` says which
    elements carry data. With `early_exit`, it gives the LLRs that `simulate` counts errors in.
    """
    if fold(layout) not in _LAYOUTS:
        raise InputError(unknown("layout", layout, _LAYOUTS))
    if resource_grid is not None and fold(layout) != "sionna":
        raise InputError("resource_grid needs layout='sionna'")
    context = Context(common, unused=("threads",))
    bench = context.bench(scenario)
    receiver, values = context.receiver(bench, pattern, weights)
    import_tensorflow()
    from duidd.studies.keras.receiver_layer import ReceiverLayer
    from duidd.studies.keras.sionna_layout import SionnaLayout

    sionna = SionnaLayout(bench.link.shape, resource_grid) if fold(layout) == "sionna" else None
    return ReceiverLayer(bench, receiver, values, sionna, early_exit)
