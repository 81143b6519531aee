"""Validated settings: the base class of every block's options, and its error messages."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import pydantic

from duidd.core.errors import InputError, shorten, unknown
from duidd.core.files.text import fold, plain


class Options(pydantic.BaseModel):
    """Frozen, with no unknown keys and no NaN. Letter case does not matter in a `Literal`."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _as_typed(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        annotation = cls.model_fields[info.field_name or ""].annotation
        types = (annotation, *get_args(annotation))
        if isinstance(value, bool) and bool not in types and (int in types or float in types):
            raise ValueError("a number is needed")
        if isinstance(value, str) and get_origin(annotation) is Literal:
            return next((word for word in get_args(annotation) if fold(str(word)) == fold(value)), value)
        if isinstance(value, str) and (int in types or float in types):
            return plain(value)
        return value


def _anchored(path: Path, info: pydantic.ValidationInfo) -> Path:
    folder = Path((info.context or {}).get("folder", "."))
    anchored = folder / path.expanduser()
    if "\\" in str(path) and not anchored.exists():  # written on Windows
        anchored = folder / str(path).replace("\\", "/")
    return anchored.resolve()


FilePath = Annotated[Path, pydantic.AfterValidator(_anchored)]
"""A path that is relative to the file in which it is written."""

Model = TypeVar("Model", bound=pydantic.BaseModel)


def validate(model: type[Model], values: Mapping[str, Any], where: str, folder: Path = Path()) -> Model:
    """Build `model`, or raise one message that names the key at fault."""
    try:
        return model.model_validate(dict(values), context={"folder": folder})
    except pydantic.ValidationError as error:
        # A misspelt key also makes the right one go missing; the misspelling is the cause.
        fault = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    key = ".".join(str(part) for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        for part in fault["loc"][:-1]:
            model = model.model_fields[str(part)].annotation  # type: ignore[assignment]
        raise InputError(f"{where}: {unknown('key', str(fault['loc'][-1]), model.model_fields)}")
    if fault["type"] == "missing":
        raise InputError(f"{where}: '{key}' is required")
    reason = fault["msg"].removeprefix("Value error, ")
    raise InputError(f"{where}: {key} = {shorten(fault['input'])}: {reason}" if key else f"{where}: {reason}")
