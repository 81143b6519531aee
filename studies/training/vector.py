"""The parameters that are trained and the buffers, as one vector."""

from collections.abc import Collection, Iterable, Mapping
from fnmatch import fnmatchcase

import numpy as np

from duidd.core.graph.parameters import Values
from duidd.core.interfaces.step import Parameter
from duidd.core.networks.held import Buffer
from duidd.core.support.errors import InputError, unknown
from duidd.core.support.files.text import fold

_ALL_FROZEN = "every parameter is frozen, so there is nothing to train"


def frozen_names(
    names: Collection[str], freeze: Iterable[str] | None, only: Iterable[str] | None
) -> list[str]:
    """Those that match a glob of `freeze`, or none of `only`. A glob also takes all that lies below it."""

    def matching(globs: Iterable[str] | None) -> set[str]:
        found: set[str] = set()
        for glob in [globs] if isinstance(globs, str) else globs or ():
            forms = [
                form.replace("-", "_") if "[" not in form else form
                for form in (glob.strip().lower(), glob.strip().lower() + ".*")
            ]
            if not (own := {name for name in names for form in forms if fnmatchcase(fold(name), form)}):
                raise InputError(
                    f"nothing matches the {unknown('parameter', glob, names).removeprefix('unknown ')}"
                )
            found |= own
        return found

    frozen, trained = matching(freeze), matching(only) or set(names)
    if names and not trained - frozen:
        raise InputError(_ALL_FROZEN)
    return [name for name in names if name in frozen or name not in trained]


class Layout:
    def __init__(self, parameters: Mapping[str, Parameter], start: Values, frozen: Collection[str]) -> None:
        buffers = {name for name in start if isinstance(parameters[name], Buffer)}
        fixed = {name for name in start if parameters[name].frozen} - buffers
        self.start, self.frozen = start, [name for name in start if name in frozen or name in fixed]
        self.names = [name for name in start if name not in self.frozen]
        if buffers.issuperset(self.names):
            raise InputError(_ALL_FROZEN)
        sizes = [start[name].size for name in self.names]
        ends = np.cumsum(sizes).tolist()
        self._places = {
            name: slice(end - start[name].size, end) for name, end in zip(self.names, ends, strict=True)
        }
        self.is_buffer = np.repeat([name in buffers for name in self.names], sizes)
        self.low = np.repeat([parameters[name].low for name in self.names], sizes)
        self.high = np.repeat([parameters[name].high for name in self.names], sizes)

    def flat(self, values: Values) -> np.ndarray:
        return np.concatenate([values[name] for name in self.names], axis=None, dtype=np.float64)

    def named(self, vector: np.ndarray) -> Values:
        """With the frozen ones. The others are views of one array."""
        with np.errstate(over="ignore"):
            whole = vector.astype(np.float32)
        return self.start | {
            name: whole[at].reshape(self.start[name].shape) for name, at in self._places.items()
        }
