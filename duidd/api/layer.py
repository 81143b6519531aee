"""`layer`."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from duidd.api.common import Common, Context
from duidd.core.support.errors import InputError, unknown
from duidd.core.support.files.text import fold
from duidd.core.support.frameworks import FRAMEWORKS, import_torch
from duidd.core.support.lazy import import_tensorflow
from duidd.studies.layers.sionna_layout import SionnaLayout
from duidd.studies.layers.wiring import Wiring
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
    framework: str = "tensorflow",
    **common: Unpack[Common],
) -> Any:
    """A receiver as a Keras layer or a `torch.nn.Module`.

    Its call `(y, h, n0, err_var=None, y_pilots=None)` gives information LLRs [frame, user, k]. `y` is
    [frame, symbol, subcarrier, antenna], `h` is [frame, (symbol,) subcarrier, antenna, user], and `n0` is the
    noise variance, one number or one for each frame. `save_receiver(path)` writes its weights.

    Args:
        layout: With "sionna" it takes `(y, h_hat, err_var, no)` in the shapes of Sionna's OFDM blocks.
        resource_grid: Sionna's, which says which elements carry data.
        early_exit: With it, the LLRs are those that `simulate` counts errors in.
        framework: "tensorflow" or "torch".
    """
    framework = {"keras": "tensorflow", "pytorch": "torch"}.get(fold(framework), fold(framework))
    if framework not in FRAMEWORKS:
        raise InputError(unknown("framework", framework, FRAMEWORKS))
    if fold(layout) not in _LAYOUTS:
        raise InputError(unknown("layout", layout, _LAYOUTS))
    if resource_grid is not None and fold(layout) != "sionna":
        raise InputError("resource_grid needs layout='sionna'")
    context = Context(common, unused=("engine",) if framework == "torch" else ("threads",))
    bench = context.bench(scenario)
    receiver, values = context.receiver(bench, pattern, weights)
    sionna = SionnaLayout(bench.link.shape, resource_grid) if fold(layout) == "sionna" else None
    if framework == "torch":
        import_torch()
        from duidd.studies.layers.torch_layer import ReceiverModule

        return ReceiverModule(Wiring(replace(bench, engine="kernels"), receiver, sionna, early_exit), values)
    import_tensorflow()
    from duidd.studies.layers.keras_layer import ReceiverLayer

    return ReceiverLayer(Wiring(bench, receiver, sionna, early_exit), values)
