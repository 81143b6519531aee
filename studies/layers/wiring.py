"""What the layers of both frameworks do before and after the receiver. It is differentiable in either."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.graph.engine import Engine
from duidd.core.graph.parameters import ETA_PARAMETER, Values
from duidd.core.graph.receiver import Receiver, Reception
from duidd.core.graph.weights import Weights
from duidd.core.interfaces.block import is_plugin
from duidd.core.interfaces.step import Params, Step
from duidd.core.link.link import Link
from duidd.core.link.uplink import PuschLink
from duidd.core.maths.linalg import scale
from duidd.core.support.errors import InputError, NumericalError
from duidd.core.support.files import atomic
from duidd.core.support.files.formats import output_format
from duidd.core.support.frameworks import ops
from duidd.core.support.lazy import Tensor
from duidd.registry.discovery import BY_CALL, installed, register
from duidd.studies.layers.sionna_layout import SionnaLayout
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.scenarios import load_scenario

Inputs = dict[str, Tensor]  # y, h and n0, and where given err_var, y_pilots and seeds


class Wiring:
    """It never changes, so the copies of a layer share it."""

    def __init__(
        self, bench: Bench, receiver: Receiver, sionna: SionnaLayout | None, early_exit: bool
    ) -> None:
        self.bench, self.receiver, self.early_exit, self._sionna = bench, receiver, early_exit, sionna
        self._pilots, self._payloads = bench.link.estimator.pilots, _payload_places(bench.link)
        self.needs_seeds = any(map(is_plugin, receiver.steps))  # built-in blocks draw no random numbers

    def __deepcopy__(self, copies: Any) -> "Wiring":
        return self

    def __reduce__(self) -> Any:
        """What it was made from. A plugin file goes by its path, and a class that was registered by value."""
        plugins: dict[tuple[str, str], Path | bytes] = {}
        for block in (type(each) for each in [*self.bench.link_blocks, *self.receiver.steps]):
            origin = installed().origins[block]
            if origin.files or origin.distribution == BY_CALL:
                plugins[block.kind, block.name] = (
                    origin.files[0] if origin.files else cloudpickle.dumps(block)
                )
        means = self.bench.workspace, self.bench.engine, self.bench.threads
        return _unpickled, (
            plugins,
            self.bench.weights(self.receiver, {}),
            means,
            self._sionna,
            self.early_exit,
        )

    def by_name(self, given: tuple[Any, ...]) -> dict[str, Any]:
        """The arguments after y and h. Sionna's detectors take `(y, h_hat, err_var, no)`, and so do we."""
        names = ("err_var", "n0") if self._sionna and len(given) == 2 else ("n0", "err_var", "y_pilots")
        return dict(zip(names[: len(given)], given, strict=True))

    def is_frozen(self, name: str) -> bool:
        return self.receiver.parameters.get(name, ETA_PARAMETER).frozen

    def bounds(self, name: str) -> tuple[float, float]:
        parameter = self.receiver.parameters.get(name, ETA_PARAMETER)
        return parameter.low, parameter.high

    def shaped(self, y: Tensor, h: Tensor, n0: Tensor, err_var: Tensor, y_pilots: Tensor) -> Inputs:
        """With the axes of `Samples`."""
        given = (
            self._sionna(y, h, n0, err_var)
            if self._sionna
            else {"y": y, "h": h, "n0": n0, "err_var": err_var}
        )
        inputs = {name: each for name, each in (given | {"y_pilots": y_pilots}).items() if each is not None}
        link = self.bench.link.shape
        if link.dmrs and tuple(inputs["y"].shape[1:2]) == (link.symbols,):
            self._split_whole_slot(inputs)
        if all(size == 1 for size in inputs["n0"].shape):
            first_samples = inputs["y"][(slice(None), *[0] * (len(inputs["y"].shape) - 1))]
            inputs["n0"] = ops.reshape(inputs["n0"], []) + ops.zeros_like(ops.math.real(first_samples))
        self._require_shapes(inputs)
        for name, rank in (("h", 5), ("err_var", 4)):
            if name in inputs and len(inputs[name].shape) < rank:
                inputs[name] = inputs[name][:, None]
        return inputs

    def _split_whole_slot(self, inputs: Inputs) -> None:
        inputs.setdefault("y_pilots", ops.gather(inputs["y"], self._pilots.pilot_symbols, axis=1))
        for name, rank in (("y", 4), ("h", 5), ("err_var", 4)):
            shape = list(inputs[name].shape) if name in inputs else []
            if len(shape) == rank and shape[1] == self.bench.link.shape.symbols:
                inputs[name] = ops.gather(inputs[name], self._pilots.data_symbols, axis=1)

    def _require_shapes(self, inputs: Inputs) -> None:
        link, frames = self.bench.link.shape, inputs["y"].shape[0]
        t, s, b, u = link.data_symbols, link.subcarriers, link.antennas, link.users
        allowed: dict[str, list[tuple[int, ...]]] = {
            "y": [(t, s, b)],
            "h": [(s, b, u), (t, s, b, u), (1, s, b, u), (1, b, u), (1, 1, b, u), (t, 1, b, u)],
            "err_var": [(s, u), (t, s, u), (1, s, u), (1, 1, u), (t, 1, u)],
            "y_pilots": [(len(self._pilots.pilot_symbols), s, b)],
            "n0": [()],
        }
        for name, values in inputs.items():
            shape = tuple(values.shape)
            if not shape or shape[1:] not in allowed[name] or len({shape[0], frames} - {None}) > 1:
                needed = " or ".join(str((frames, *each)) for each in allowed[name][:2])
                raise InputError(f"{name} has the shape {shape}, but the scenario needs {needed}")

    def near_unit_gain(self, inputs: Inputs) -> Inputs:
        """As for a capture, each frame is scaled by a power of 16, unless its level matters."""
        if not self.bench.link.impairment_model.is_scale_free:
            return inputs
        size = ops.maximum(ops.reduce_mean(ops.abs(ops.stop_gradient(inputs["h"])), [1, 2, 3, 4]), 1e-18)
        gain = 16 ** -ops.floor((ops.math.log(size) / np.log(2) + 3) / 4)

        def scaled(values: Tensor) -> Tensor:
            factor = gain if values.dtype.is_complex else gain**2
            return scale(values, ops.reshape(factor, [-1] + [1] * (len(values.shape) - 1)))

        return {name: scaled(each) for name, each in inputs.items()}

    def receive(
        self, engine: Engine, inputs: Inputs, values: Params, training: Collection[Step]
    ) -> Reception:
        arrays = dict(inputs)
        pilots = arrays.pop("y_pilots", None)
        samples = Samples(engine.link, **arrays, y_pilots=None if pilots is None else lambda: pilots)
        return self.receiver.run(engine, samples, values, self.early_exit, training=training)

    def payload_llrs(self, info: Tensor) -> Tensor:
        """Without the CRCs, and zero past the end of a shorter payload."""
        if self._payloads is None:
            return info
        picked = ops.gather(ops.reshape(info, [info.shape[0], -1]), self._payloads.clip(0), axis=1)
        return picked * ops.constant(self._payloads >= 0, ops.float32)

    def save(self, values: Values, path: str | Path) -> None:
        atomic.require_writable(path := Path(path).expanduser())
        output_format(path, ".json")
        for name in (name for name, value in values.items() if not np.isfinite(value).all()):
            raise NumericalError(f"{name} is NaN or infinite, so the receiver is not saved")
        within = {name: np.clip(value, *self.bounds(name)) for name, value in values.items()}
        self.bench.weights(self.receiver, within).save(path)


def _unpickled(plugins: dict[tuple[str, str], Any], weights: Weights, means: Any, *settings: Any) -> Wiring:
    for (kind, name), source in plugins.items():
        if installed().matching(name, (kind,)):
            continue
        if isinstance(source, Path):
            installed().load_file(source)
        else:
            register(cloudpickle.loads(source))
    scenario = replace(load_scenario(weights.origin["scenario"]), name=weights.origin["scenario_name"])
    bench = Bench(scenario, *means)
    return Wiring(bench, bench.receiver(weights.restated(installed()).pattern), *settings)


def _payload_places(link: Link) -> np.ndarray | None:
    """[user, bit], among all information bits, which hold CRCs too; −1 past a shorter payload's end."""
    if not isinstance(link, PuschLink):
        return None
    size = max(each.info_bits for each in link.maps)
    places = np.full((len(link.blocks), max(link.payloads)), -1)
    for user, block in enumerate(link.blocks):
        places[user, : block.size] = block.payload(user * size + np.arange(size)[None])[0]
    return places
