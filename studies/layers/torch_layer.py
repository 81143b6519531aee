"""The PyTorch module that `duidd.layer` gives. It runs on the kernels, whose tape gives its gradients."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch

from duidd.core.engines.kernels.engine import KernelEngine
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.tensorflow.engine import TensorFlowEngine
from duidd.core.graph.parameters import Values
from duidd.core.interfaces.step import Params, Step
from duidd.core.support.frameworks import written_in
from duidd.core.support.lazy import tf
from duidd.core.support.nests import map_present
from duidd.studies.layers.wiring import Inputs, Wiring
from duidd.studies.support.threads import spans, thread_map

_SHARD = 16  # frames for one thread; fixed, so that sums do not depend on the threads


class _Pass:
    """One batch through the receiver, in NumPy.

    The kernels' tape reaches the parameters. Gradients to the inputs, and through an early exit, are left to
    the TensorFlow definitions.
    """

    def __init__(
        self, wiring: Wiring, inputs: Inputs, values: Values, wanted: set[str], training: Collection[Step]
    ) -> None:
        self._wiring, self._inputs, self._values, self._wanted = wiring, inputs, values, wanted
        self._training, self._link, frames = training, wiring.bench.link.shape, len(inputs["y"])
        self._on_tape = bool(wanted) and wanted <= values.keys() and not wiring.early_exit
        size, self._threads = wiring.bench.batching(wiring.receiver, training=True)
        # Batch normalisation needs all frames at once, and the kernels would drop those that exit early.
        learns = bool(training and wiring.receiver.parameters.buffers)
        self._engine = TensorFlowEngine if learns and wiring.early_exit else KernelEngine
        self._shards = [
            slice(s.start, s.stop) for s in spans(0, frames, frames if learns else min(size, _SHARD))
        ]
        self._recorded: dict[int, tuple[Tape, np.ndarray]] = {}  # by a shard's first frame
        self.buffers: Params = {}  # as the pass leaves them

    def _receive(self, rows: slice) -> np.ndarray:
        inputs = {name: each[rows] for name, each in self._inputs.items()}
        h = inputs["h"]
        symbols, subcarriers = np.maximum(h.shape[1:3], inputs.get("err_var", h).shape[1:3]).tolist()
        grid = symbols, self._link.subcarriers if symbols > 1 else subcarriers
        inputs["h"] = np.broadcast_to(h, (len(h), *grid, *h.shape[3:]))
        engine: Any = self._engine(self._link)
        if self._on_tape:
            engine.tape = Tape([value for name, value in self._values.items() if name in self._wanted])
        reception = self._wiring.receive(engine, inputs, self._values, self._training)
        self.buffers = reception.buffers
        if self._on_tape:
            self._recorded[rows.start] = engine.tape, reception.info
        return np.asarray(reception.info)

    def info(self) -> np.ndarray:
        return np.concatenate(list(thread_map(self._receive, self._shards, self._threads)))

    def gradients(self, d_info: np.ndarray) -> Values:
        """For the inputs and the parameters that are `wanted`."""
        if not self._on_tape:
            return self._by_tensorflow(d_info)

        def of_shard(rows: slice) -> list[np.ndarray]:
            if rows.start not in self._recorded:  # a second backward pass
                self._receive(rows)
            tape, info = self._recorded.pop(rows.start)
            return tape.gradients((info, np.ascontiguousarray(d_info[rows])))

        parts = zip(*thread_map(of_shard, self._shards, self._threads), strict=True)
        names = [name for name in self._values if name in self._wanted]
        return {name: np.sum(part, axis=0) for name, part in zip(names, parts, strict=True)}

    def _by_tensorflow(self, d_info: np.ndarray) -> Values:
        inputs, values = map_present(tf.constant, (self._inputs, self._values))
        sources = {name: each for name, each in (inputs | values).items() if name in self._wanted}
        with tf.GradientTape() as tape:
            tape.watch(sources)
            engine = TensorFlowEngine(self._link, jit=False)
            info = self._wiring.receive(engine, inputs, values, self._training).info
        found = tape.gradient(info, sources, tf.constant(d_info), unconnected_gradients="zero")
        return {name: np.asarray(tf.convert_to_tensor(each)) for name, each in found.items()}


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, run: _Pass, names: list[str], *tensors: torch.Tensor) -> torch.Tensor:
        context.run, context.names, context.devices = run, names, [each.device for each in tensors]
        return torch.from_numpy(run.info())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, d_info: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        found = context.run.gradients(d_info.numpy(force=True))
        pairs = zip(context.names, context.devices, strict=True)
        return (
            None,
            None,
            *(torch.tensor(found[name], device=device) if name in found else None for name, device in pairs),
        )


class ReceiverModule(torch.nn.Module):
    """Its parameters and buffers are the receiver's, and `by_name` has them as a weights file names them.

    It computes on the CPU, and gives its result on the device of `y`. Each call first clips the parameters
    to their bounds.
    """

    def __init__(self, wiring: Wiring, values: Values) -> None:
        super().__init__()
        self._wiring, self._names = wiring, list(values)
        for name, value in values.items():
            if name in wiring.receiver.parameters.buffers:
                self.register_buffer(_without_dots(name), torch.tensor(value))
            else:
                parameter = torch.nn.Parameter(torch.tensor(value), requires_grad=not wiring.is_frozen(name))
                self.register_parameter(_without_dots(name), parameter)

    @property
    def by_name(self) -> dict[str, torch.Tensor]:
        return {name: getattr(self, _without_dots(name)) for name in self._names}

    def __call__(self, y: Any, h: Any, *others: Any, **named: Any) -> Any:
        return super().__call__(y, h, **self._wiring.by_name(others), **named)

    @torch.compiler.disable
    def forward(self, y: Any, h: Any, n0: Any, err_var: Any = None, y_pilots: Any = None) -> torch.Tensor:
        """Information LLRs [frame, user, k]. The arguments are those that `duidd.layer` describes."""
        wiring, parameters, device = self._wiring, self.by_name, y.device if torch.is_tensor(y) else "cpu"
        y, h, y_pilots = (_as(each, torch.complex64) for each in (y, h, y_pilots))
        n0, err_var = (_as(each, torch.float32) for each in (n0, err_var))
        with written_in("torch"):
            inputs = wiring.near_unit_gain(wiring.shaped(y, h, n0, err_var, y_pilots))
        for name, parameter in parameters.items():
            parameter.data.clamp_(*wiring.bounds(name))
        tensors = inputs | parameters
        wanted = {name for name, each in tensors.items() if each.requires_grad and torch.is_grad_enabled()}
        arrays = {name: each.numpy(force=True) for name, each in inputs.items()}
        if wiring.needs_seeds:
            arrays["seeds"] = torch.randint(2**31, [len(y)], device="cpu").numpy()
        steps = wiring.receiver.steps if self.training else ()
        run = _Pass(wiring, arrays, self._values(), wanted, steps)
        info = _Differentiable.apply(run, list(tensors), *tensors.values())
        for name, value in run.buffers.items():
            parameters[name].copy_(torch.tensor(np.asarray(value)))
        with written_in("torch"):
            return wiring.payload_llrs(info).to(device)

    def _values(self) -> Values:
        return {name: np.array(each.numpy(force=True), np.float32) for name, each in self.by_name.items()}

    def save_receiver(self, path: str | Path) -> None:
        """Write a weights file, for any command's `--weights`."""
        self._wiring.save(self._values(), path)


def _without_dots(name: str) -> str:
    return name.replace(".", "/")


def _as(values: Any, dtype: torch.dtype) -> Any:
    if values is None:
        return None
    return (values if torch.is_tensor(values) else torch.from_numpy(np.array(values))).to("cpu", dtype)
