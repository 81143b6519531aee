"""Torch modules and `nn.Parameter`s that a step holds as attributes, treated as `held.py` treats Keras
layers.
"""

import contextlib
import copy
import inspect
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from duidd.core.interfaces.step import Parameter, Params, Step
from duidd.core.support.frameworks import import_torch, ops, written_in
from duidd.core.support.seeding import seeded

_DEPTH = 6


def _modules_in(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Outermost modules and loose parameters, by their paths."""
    torch = import_torch()
    if isinstance(value, torch.nn.Module | torch.nn.Parameter):
        yield path, value
    elif path.count(".") < _DEPTH and not (
        inspect.ismodule(value) or inspect.isclass(value) or inspect.isroutine(value)
    ):
        parts = dict(enumerate(value)) if isinstance(value, list | tuple) else value
        for key, part in (parts if isinstance(parts, dict) else getattr(value, "__dict__", {})).items():
            yield from _modules_in(part, f"{path}.{key}")


class HeldModules:
    """A twin of a step, made and built under a seed, and its trainable tensors by name."""

    def __init__(
        self,
        kind: type[Step],
        arguments: tuple[Any, ...],
        seed: int,
        attributes: Callable[[Step], dict[str, Any]],
    ) -> None:
        self._torch = torch = import_torch()
        seed ^= zlib.crc32(f"{kind.name} {arguments[2].stage}".encode())
        with seeded(seed), written_in("torch"):
            self.step = step = kind(*arguments)
            self._evaluating(attributes(step))
            with contextlib.suppress(Exception), torch.no_grad():  # a fault shows when the step really runs
                step._rehearse(
                    {
                        name: ops.constant(each._example(), ops.float32)
                        for name, each in step.parameters().items()
                    }
                )
        self._holders = {
            name: value for name, value in attributes(step).items() if any(_modules_in(value, name))
        }
        self.variables: dict[str, Any] = {}
        for path, holder in self._evaluating(self._holders):
            named = holder.named_parameters(path) if isinstance(holder, torch.nn.Module) else [(path, holder)]
            for name, tensor in named:
                is_built = not torch.nn.parameter.is_lazy(tensor)
                if (
                    is_built
                    and tensor.requires_grad
                    and not any(tensor is each for each in self.variables.values())
                ):
                    self.variables[name] = tensor

    def _evaluating(self, attributes: dict[str, Any]) -> list[tuple[str, Any]]:
        """Their modules, in the mode in which a frame's result depends on neither chance nor other frames."""
        found = [pair for name, value in attributes.items() for pair in _modules_in(value, name)]
        for _, holder in found:
            if isinstance(holder, self._torch.nn.Module):
                holder.eval()
        return found

    def parameters(self) -> dict[str, Parameter]:
        """What the class itself holds is shared by every stage. A complex one has its two parts last."""
        return {
            name: Parameter(
                (self._torch.view_as_real(tensor) if tensor.is_complex() else tensor).detach().cpu().numpy(),
                shared=name.partition(".")[0] not in vars(self.step),
            )
            for name, tensor in self.variables.items()
        }

    @contextlib.contextmanager
    def using(self, params: Params) -> Iterator[Any]:
        """A copy of the step in which these tensors stand in, so that threads share nothing that changes."""
        step = copy.copy(self.step)
        stand_ins = {id(each): each for each in (step.options, step.link, step.place)} | {id(self.step): step}
        for name, tensor in self.variables.items():
            value = self._torch.view_as_complex(params[name]) if tensor.is_complex() else params[name]
            stand_ins[id(tensor)] = value.to(tensor.dtype)
        if self.variables:
            vars(step).update(copy.deepcopy(self._holders, stand_ins))
        yield step
