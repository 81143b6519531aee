"""Validated settings: the base class of every block's options, and its error messages."""

import functools
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, get_args, get_origin

import pydantic

from duidd.core.support.errors import InputError, shorten, unknown
from duidd.core.support.files.numbers import (
    alternatives,
    number_type,
    read_list,
    read_number,
    read_span,
    unit_of,
)
from duidd.core.support.files.text import fold


class _Reading(NamedTuple):
    """How a key's text is read."""

    number: type | None  # `int` or `float`, if it is one
    item: type | None  # the same, if it is a list of them
    unit: str | None
    words: list[Any]  # that it may be


class Options(pydantic.BaseModel):
    """Frozen, with no unknown keys and no NaN. Numbers, their lists and `Literal` words are read as typed."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _as_typed(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        field = cls._reading(info.field_name or "")
        if field.number and isinstance(value, str | bool):
            return read_number(value, field.number is int, field.unit)
        if field.item and value is not None:
            return read_list(value, field.item is int, field.unit)
        if isinstance(value, str):
            words = (word for word in field.words if _bare(word) == _bare(value))
            return min(words, key=lambda word: fold(str(word)) != fold(value), default=value)
        return value

    @classmethod
    @functools.cache  # a log of grants has two dozen keys in each of its rows
    def _reading(cls, key: str) -> "_Reading":
        field = cls.model_fields[key]
        is_span = any(isinstance(each, pydantic.BeforeValidator) for each in field.metadata)
        choices = (each for each in alternatives(field.annotation) if get_origin(each) is Literal)
        words = [word for choice in choices for word in get_args(choice)]
        item = None if is_span else _item_type(field.annotation)
        return _Reading(number_type(field.annotation), item, unit_of(key), words)

    @classmethod
    def _spelled_out(cls, given: dict[str, Any]) -> dict[str, Any]:
        """`given`, with any value that stands for several keys replaced by them."""
        return given

    @classmethod
    def _migrated(cls, stored: dict[str, Any]) -> dict[str, Any]:
        """Options from a stored description of a scenario, spelled so that they keep their meaning."""
        return stored


def _bare(word: object) -> str:
    """`sum-product`, `Sum Product` and `sumproduct` are one word, and so are British and American endings."""
    return re.sub(r"[_\s]", "", fold(str(word))).replace("ised", "ized")


def _item_type(annotation: Any) -> type | None:
    """`int` or `float`, if the annotation allows only tuples of it."""
    tuples = alternatives(annotation)
    kinds = {number_type(item) for each in tuples for item in get_args(each) if item is not ...}
    return kinds.pop() if len(kinds) == 1 and set(map(get_origin, tuples)) == {tuple} else None


def _anchored(path: Path, info: pydantic.ValidationInfo) -> Path:
    folder = Path((info.context or {}).get("folder", "."))
    anchored = folder / path.expanduser()
    if "\\" in str(path) and not anchored.exists():  # written on Windows
        anchored = folder / str(path).replace("\\", "/")
    return anchored.resolve()


FilePath = Annotated[Path, pydantic.AfterValidator(_anchored)]
"""A path that is relative to the file in which it is written."""


def _span(value: Any, info: pydantic.ValidationInfo) -> tuple[float, float]:
    return read_span(value, unit_of(info.field_name or ""))


Span = Annotated[tuple[float, float], pydantic.BeforeValidator(_span)]
"""One value, or a range that a value is drawn from."""

Model = TypeVar("Model", bound=pydantic.BaseModel)


def validate(
    model: type[Model],
    values: Mapping[str, Any],
    where: str,
    folder: Path = Path(),
    elsewhere: Iterable[tuple[str, str]] = (),
    known: Iterable[str] | None = None,
) -> Model:
    """Build `model`, or raise one message that names the key at fault.

    `elsewhere` has the keys of other tables, each with the words that suggest it. `known` are the keys to
    list, if not the model's.
    """
    try:
        return model.model_validate(dict(values), context={"folder": folder})
    except pydantic.ValidationError as error:
        # A misspelt key also makes the right one go missing; the misspelling is the cause.
        fault = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    key = ".".join(str(part) for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        for part in fault["loc"][:-1]:
            model = model.model_fields[str(part)].annotation  # type: ignore[assignment]
        listed = model.model_fields if known is None else known
        raise InputError(f"{where}: {unknown('key', str(fault['loc'][-1]), listed, elsewhere)}")
    if fault["type"] == "missing":
        raise InputError(f"{where}: '{key}' is required")
    reason = fault["msg"].removeprefix("Value error, ")
    raise InputError(f"{where}: {key} = {shorten(fault['input'])}: {reason}" if key else f"{where}: {reason}")
