"""The TensorFlow functions that `frameworks.ops` is used for, in PyTorch."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

float32, complex64 = torch.float32, torch.complex64
abs, complex, cos, floor, sigmoid, sign, sin, square = (
    getattr(torch, name) for name in ("abs", "complex", "cos", "floor", "sigmoid", "sign", "sin", "square")
)
broadcast_to, clip_by_value, is_tensor = torch.broadcast_to, torch.clamp, torch.is_tensor
range, reshape, stack, transpose = torch.arange, torch.reshape, torch.stack, torch.permute
concat = torch.cat
exp = torch.exp
sqrt = torch.sqrt
stop_gradient = torch.detach
zeros_like = torch.zeros_like


def constant(values: Any, dtype: Any = None) -> torch.Tensor:
    """A copy, so that a definition may change it in place."""
    tensor = torch.from_numpy(np.array(values, order="C"))
    return tensor.to(dtype or {torch.float64: float32, torch.complex128: complex64}.get(tensor.dtype))


def cast(values: Any, dtype: Any) -> torch.Tensor:
    return torch.as_tensor(values).to(dtype)


def zeros(shape: Sequence[int], dtype: Any = float32) -> torch.Tensor:
    return torch.zeros(tuple(shape), dtype=dtype)


def ones(shape: Any) -> torch.Tensor:
    return torch.ones(shape, dtype=float32)


def eye(size: int, batch_shape: Sequence[int] = (), dtype: Any = float32) -> torch.Tensor:
    return torch.eye(size, dtype=dtype).expand(*batch_shape, size, size)


def shape(values: torch.Tensor) -> Sequence[int]:
    return values.shape


def ensure_shape(values: torch.Tensor, shape: Sequence[int]) -> torch.Tensor:
    return values


def unstack(values: torch.Tensor, axis: int) -> Sequence[torch.Tensor]:
    return values.unbind(axis)


def gather(values: torch.Tensor, places: np.ndarray, axis: int) -> torch.Tensor:
    picked = values.index_select(axis, constant(np.ravel(places), torch.int64).to(values.device))
    return picked.unflatten(axis, np.shape(places))


def pad(values: torch.Tensor, widths: Sequence[Sequence[int]]) -> torch.Tensor:
    return torch.nn.functional.pad(values, [width for pair in reversed(widths) for width in pair])


def reduce_sum(values: torch.Tensor, axes: Any, keepdims: bool = False) -> torch.Tensor:
    return values.sum(axes, keepdims)


def reduce_all(values: torch.Tensor, axis: int, keepdims: bool = False) -> torch.Tensor:
    return values.all(axis, keepdims)


def reduce_mean(values: torch.Tensor, axes: Any, keepdims: bool = False) -> torch.Tensor:
    return values.mean(axes, keepdims)


def maximum(values: torch.Tensor, least: Any) -> torch.Tensor:
    return values.clamp(min=least)


def minimum(values: torch.Tensor, most: Any) -> torch.Tensor:
    return values.clamp(max=most)


def matmul(left: torch.Tensor, right: torch.Tensor, adjoint_a: bool = False) -> torch.Tensor:
    return (left.mH if adjoint_a else left) @ right


nn = SimpleNamespace(softmax=lambda values: torch.softmax(values, -1))
signal = SimpleNamespace(fft=torch.fft.fft, ifft=torch.fft.ifft)
math = SimpleNamespace(
    real=torch.real,
    imag=lambda values: values.imag if values.is_complex() else torch.zeros_like(values),
    conj=torch.conj,
    log=torch.log,
    rsqrt=torch.rsqrt,
)
linalg = SimpleNamespace(
    adjoint=torch.adjoint,
    cholesky=torch.linalg.cholesky,
    matrix_transpose=lambda matrices: matrices.mT,
    triangular_solve=lambda lower, values: torch.linalg.solve_triangular(lower, values, upper=False),
)
