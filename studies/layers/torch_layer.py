"""The PyTorch module that `duidd.layer` gives. It runs on the kernels, whose tape gives its gradients."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from duidd.core.engines.kernels.engine import KernelEngine
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.tensorflow.engine import TensorFlowEngine
from duidd.core.graph.parameters import Values
from duidd.core.support.frameworks import written_in
from duidd.core.support.lazy import tf
from duidd.studies.layers.wiring import Inputs, Wiring
from duidd.studies.support.threads import spans, thread_map

_SHARD = 16  # frames for one thread; fixed, so that sums do not depend on the threads


class _Pass:
    """One batch through the receiver, in NumPy.

    The kernels' tape reaches the parameters. Gradients to the inputs, and through an early exit, are left to
    the TensorFlow definitions.
    """

    def __init__(self, wiring: Wiring, inputs: Inputs, values: Values, wanted: set[str]) -> None:
        self._wiring, self._inputs, self._values, self._wanted = wiring, inputs, values, wanted
        self._on_tape = bool(wanted) and wanted <= values.keys() and not wiring.early_exit
        size, self._threads = wiring.bench.batching(wiring.receiver, training=True)
        self._shards = [
            slice(span.start, span.stop) for span in spans(0, len(inputs["y"]), min(size, _SHARD))
        ]
        self._recorded: dict[int, tuple[Tape, np.ndarray]] = {}  # by a shard's first frame

    def _receive(self, rows: slice) -> np.ndarray:
        samples = self._wiring.samples({name: each[rows] for name, each in self._inputs.items()})
        symbols, subcarriers = np.maximum(samples.h.shape[1:3], samples.estimate.err_var.shape[1:3]).tolist()
        grid = symbols, samples.link.subcarriers if symbols > 1 else subcarriers
        samples = replace(
            samples, h=np.broadcast_to(samples.h, (samples.frames, *grid, *samples.h.shape[3:]))
        )
        engine = KernelEngine(samples.link)
        if self._on_tape:
            engine.tape = Tape([value for name, value in self._values.items() if name in self._wanted])
        info = self._wiring.receiver.run(engine, samples, self._values, self._wiring.early_exit).info
        if self._on_tape:
            self._recorded[rows.start] = engine.tape, info
        return np.asarray(info)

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
        wiring = self._wiring
        inputs, values = (
            {name: tf.constant(each) for name, each in table.items()}
            for table in (self._inputs, self._values)
        )
        sources = {name: each for name, each in (inputs | values).items() if name in self._wanted}
        with tf.GradientTape() as tape:
            tape.watch(sources)
            engine = TensorFlowEngine(wiring.bench.link.shape, jit=False)
            info = wiring.receiver.run(engine, wiring.samples(inputs), values, wiring.early_exit).info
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
    """Its `parameters()` are the receiver's, and `by_name` has them as a weights file names them.

    It computes on the CPU, and gives its result on the device of `y`. Each call first clips the parameters
    to their bounds.
    """

    def __init__(self, wiring: Wiring, values: Values) -> None:
        super().__init__()
        self._wiring, self._names = wiring, list(values)
        for name, value in values.items():
            self.register_parameter(_without_dots(name), torch.nn.Parameter(torch.tensor(value)))

    @property
    def by_name(self) -> dict[str, torch.Tensor]:
        return {name: getattr(self, _without_dots(name)) for name in self._names}

    def __call__(self, *given: Any, **named: Any) -> Any:
        return super().__call__(*self._wiring.in_order(given), **named)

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
        run = _Pass(wiring, arrays, self._values(), wanted)
        info = _Differentiable.apply(run, list(tensors), *tensors.values())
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
