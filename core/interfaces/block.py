"""What every plugin has in common. An LLR is log P(1)/P(0) throughout."""

import functools
from abc import ABC
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from duidd.core.interfaces.shape import LinkShape
from duidd.core.support import options as settings
from duidd.core.support.frameworks import Framework
from duidd.core.support.provenance import PACKAGE

Function = TypeVar("Function", bound=Callable[..., Any])


class Block(ABC):
    """A plugin: a `name`, its `Options`, and the methods of its kind."""

    kind: ClassVar[str]
    name: ClassVar[str]
    Options: ClassVar[type[settings.Options]] = settings.Options
    jit: ClassVar[bool] = True  # compile the TensorFlow definition with XLA
    framework: ClassVar[Framework] = "tensorflow"  # of its definition

    def __init__(self, options: Any, link: LinkShape) -> None:
        self.options = options
        self.link = link

    def input_files(self) -> list[Path]:
        """The files that its results depend on. By default, those that its options name."""
        return [value for _, value in self.options if isinstance(value, Path)]

    @classmethod
    def example_options(cls, folder: Path) -> dict[str, Any]:
        """Options for `duidd plugins check`, if the defaults will not do. Files may go in `folder`."""
        return {}

    @classmethod
    def example_link(cls) -> dict[str, Any]:
        """Scenario keys for `duidd plugins check`, if it needs more than a plain link, such as a waveform."""
        return {}


def is_plugin(block: Block | type[Block]) -> bool:
    """Whether it is not built in. Only then may it hold networks, or draw from a global generator."""
    return not block.__module__.startswith(f"{PACKAGE}.")


@functools.cache
def has_kernel(block: type[Block], method: str, variant: str = "") -> bool:
    """A kernel stands in only for the definition of its own class, not for a subclass's new one."""
    name = f"{method}{variant}_kernel"
    definers = (
        vars(base) for base in block.__mro__ if {method, f"{method}_kernel", name} & vars(base).keys()
    )
    return name in next(definers)


def kernel_of(block: Block, method: str, variant: str = "") -> Callable[..., Any] | None:
    return getattr(block, f"{method}{variant}_kernel") if has_kernel(type(block), method, variant) else None


def stands_in_for(block: type[Block], method: str) -> Callable[[Function], Function]:
    """A decorator that attaches a CPU kernel to a block's class.

    Args:
        block: The class.
        method: What the kernel replaces, such as "detect". A detector's kernel takes the block, a tape, the
            observation, the prior or None, and the parameters. It returns LLRs [frame, user, bit, element].
    """

    def attach(function: Function) -> Function:
        setattr(block, f"{method}_kernel", function)
        has_kernel.cache_clear()
        return function

    return attach
