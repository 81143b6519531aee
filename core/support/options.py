"""Validated settings: the base class of every block's options, and its error messages."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import pydantic

from duidd.core.support.errors import InputError, shorten, unknown
from duidd.core.support.files.numbers import number_type, read_number, read_span, unit_of
from duidd.core.support.files.text import fold


class Options(pydantic.BaseModel):
    """Frozen, with no unknown keys and no NaN. Numbers and `Literal` words are read as people type them."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _as_typed(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        annotation, unit = cls.model_fields[info.field_name or ""].annotation, unit_of(info.field_name or "")
        if (kind := number_type(annotation)) and isinstance(value, str | bool):
            return read_number(value, kind is int, unit)
        choices = [each for each in (annotation, *get_args(annotation)) if get_origin(each) is Literal]
        if isinstance(value, str):
            words = (word for choice in choices for word in get_args(choice) if _bare(word) == _bare(value))
            return min(words, key=lambda word: fold(str(word)) != fold(value), default=value)
        if isinstance(value, list | tuple) and (kind := _item_type(annotation)):
            return [read_number(item, kind is int, unit) for item in value]
        return value

    @classmethod
    def _spelled_out(cls, given: dict[str, Any]) -> dict[str, Any]:
        """`given`, with any value that stands for several keys replaced by them."""
        return given


def _bare(word: object) -> str:
    """`sum-product`, `Sum Product` and `sumproduct` are one word, and so are British and American endings."""
    return re.sub(r"[_\s]", "", fold(str(word))).replace("ised", "ized")


def _item_type(annotation: Any) -> type | None:
    inner = next((each for each in (annotation, *get_args(annotation)) if get_origin(each) is tuple), None)
    kinds = {number_type(each) for each in get_args(inner) if each is not ...}
    return kinds.pop() if len(kinds) == 1 else None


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
