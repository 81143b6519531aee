"""What `held.py` needs to know of torch modules and `nn.Parameter`s."""

import contextlib
import functools
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from duidd.core.interfaces.step import Params
from duidd.core.networks.held import Call, Held
from duidd.core.networks.references import names_in_code, references
from duidd.core.support.nests import map_present
from duidd.core.support.seeding import seeded

_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}
_GENERATORS: dict[type, Callable[[int], Any]] = {
    torch.Generator: lambda seed: torch.Generator().manual_seed(seed),
    np.random.Generator: np.random.default_rng,
}


def _is_module(value: Any) -> bool:
    """Sionna's blocks are modules too, whose buffers are tables that follow from the link."""
    if not isinstance(value, torch.nn.Module):
        return False
    return not type(value).__module__.startswith("sionna.") or any(
        p.requires_grad for p in value.parameters()
    )


def _converted(nest: Any, dtypes: dict[torch.dtype, torch.dtype]) -> Any:
    return map_present(lambda each: each.to(dtypes.get(each.dtype)) if torch.is_tensor(each) else each, nest)


class HeldModules(Held):
    def _making(self, seed: int) -> contextlib.AbstractContextManager[None]:
        return seeded(seed)

    def _build(self) -> None:
        """In evaluation mode, so that no buffer learns from the rehearsal."""
        found = [value for _, value, _ in references(self.step, self._parts)]
        in_training = [each for each in found if _is_module(each) and each.training]
        with contextlib.ExitStack() as afterwards, torch.no_grad():
            for module in in_training:
                module.training = False
                afterwards.callback(setattr, module, "training", True)
            afterwards.enter_context(self._in_default_precision(self.step, found))
            self.step._rehearse(self._examples)

    @contextlib.contextmanager
    def _in_default_precision(self, step: Any, held: Any) -> Iterator[None]:
        """Under a default of float64 a definition gets doubles, unless its network is float32 after all."""
        if torch.get_default_dtype() != torch.float64:
            yield
            return
        name = "detect" if step.kind == "detector" else "refine"
        method = getattr(step, name)
        stays_single = any(isinstance(each, torch.nn.Parameter) and each.dtype in _WIDER for each in held)

        @functools.wraps(method)
        def in_doubles(*given: Any, **named: Any) -> Any:
            given, named = _converted((given, named), {} if stays_single else _WIDER)
            return _converted(method(*given, **named), _NARROWER)

        vars(step)[name] = in_doubles
        try:
            yield
        finally:
            del vars(step)[name]

    @functools.cached_property
    def heeds_training(self) -> bool:
        has_modules = any(map(_is_module, self._copier.found.values()))
        return has_modules or "training" in names_in_code(type(self.step))

    @staticmethod
    def _parts(value: Any) -> dict[Any, Any] | None:
        if not _is_module(value):
            return {} if isinstance(value, torch.nn.Module | torch.Tensor) else None
        tables = {
            name: dict(getattr(value, name).items()) for name in ("_parameters", "_buffers", "_modules")
        }
        registered = {name: each for table in tables.values() for name, each in table.items()}
        others = {name: each for name, each in vars(value).items() if name not in tables}
        unsaved = getattr(value, "_non_persistent_buffers_set", ())
        return {name: each for name, each in (registered | others).items() if name not in unsaved}

    def _changes(self, value: Any) -> bool:
        return _is_module(value) or isinstance(value, torch.nn.Parameter) or type(value) in _GENERATORS

    def _is_variable(self, value: Any) -> bool:
        if not torch.is_tensor(value) or torch.nn.parameter.is_lazy(value) or value.is_sparse:
            return False
        return isinstance(value, torch.nn.Parameter) or bool(self._registration(value))

    def _registration(self, tensor: torch.Tensor) -> list[tuple[Any, str]]:
        """The module of which it is a buffer, and its name there."""
        modules = filter(_is_module, self._copier.holders[id(tensor)])
        return [(each, name) for each in modules for name, own in each._buffers.items() if own is tensor]

    def _is_trained(self, variable: Any) -> bool:
        return bool(variable.requires_grad)

    def _array(self, variable: Any) -> np.ndarray:
        return _as_reals(variable).numpy(force=True)

    @contextlib.contextmanager
    def using(self, params: Params, call: Call) -> Iterator[Any]:
        copied = self._copier.copied.values()
        stand_ins: dict[int, Any] = {
            id(each): _stand_in(params[name], each) for name, each in self.variables.items()
        }
        for each in copied:
            if type(each) in _GENERATORS:  # seeded from a global one, which follows the frame
                stand_ins[id(each)] = _GENERATORS[type(each)](random.getrandbits(31))
            elif isinstance(each, torch.jit.ScriptModule):  # it takes no stand-ins, which training reports
                stand_ins[id(each)] = each
        step, copies = self._copier.copy(stand_ins)
        step.training = call.training
        for module in filter(_is_module, copied):  # one that the constructor left in evaluation mode stays so
            copies[id(module)].training = module.training and call.training
        with self._in_default_precision(step, self.variables.values()):
            yield step
        for name in self.buffers if call.training else ():
            latest = copies[id(self.variables[name])]
            for module, key in self._registration(self.variables[name]):  # it may have been assigned anew
                latest = getattr(copies[id(module)], key)
            call.buffers[name] = _as_reals(latest).detach().to(torch.float32)


def _as_reals(tensor: torch.Tensor) -> torch.Tensor:
    """A complex one has its two parts last."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _stand_in(value: torch.Tensor, variable: torch.Tensor) -> torch.Tensor:
    if variable.is_complex():
        value = torch.view_as_complex(value)
    elif not variable.is_floating_point():
        value = value.round()
    return (value if variable.requires_grad else value.detach().clone()).to(variable.dtype)
