"""A scenario: the dimensions of a link, and its code, channel and estimator."""

import copy
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pydantic
from pydantic import Field

from duidd.core.interfaces.block import Block
from duidd.core.interfaces.catalog import Catalog
from duidd.core.interfaces.shape import LinkShape
from duidd.core.support import limits
from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files.text import fold, plain, require_format, unique_keys
from duidd.core.support.options import Options, validate

FORMAT = 1
_TABLES = {"code": ("code", "nr"), "channel": ("channel", "rayleigh"), "csi": ("estimator", "perfect")}
_MODULATIONS = {"qpsk": 2} | {form.format(2**q): q for q in (2, 4, 6, 8) for form in ("{}qam", "qam{}")}


class Settings(Options):
    users: int = Field(4, ge=1, le=limits.USERS)
    antennas: int = Field(8, ge=1, le=limits.ANTENNAS)
    bits_per_symbol: int = 4
    subcarriers: int = Field(60, ge=1, le=limits.SUBCARRIERS)
    data_symbols: int = Field(10, ge=1, le=limits.DATA_SYMBOLS)
    carrier_hz: float = Field(3.75e9, ge=1e8, le=1e11)
    subcarrier_spacing_hz: float = Field(30e3, ge=1e3, le=1e7)
    training_ebno: tuple[float, float] = (-5.0, 5.0)
    code: Any = None
    channel: Any = None
    csi: Any = None

    @pydantic.field_validator("bits_per_symbol", mode="before")
    @classmethod
    def _modulation(cls, value: Any) -> int:
        word = re.sub(r"[\s_]|\.0$", "", fold(str(value)))
        bits = _MODULATIONS.get(word) or {str(q): q for q in (2, 4, 6, 8)}.get(word)
        if bits is None:
            hint = f"; {word}-QAM has {_MODULATIONS[word + 'qam']}" if word + "qam" in _MODULATIONS else ""
            raise ValueError(f"must be 2, 4, 6 or 8, or a name such as 16QAM{hint}")
        return bits

    @pydantic.field_validator("training_ebno", mode="before")
    @classmethod
    def _pair(cls, value: Any) -> Any:
        return re.split("[,:]", plain(value).strip("[] ")) if isinstance(value, str) else value

    @pydantic.model_validator(mode="after")
    def _within_limits(self) -> "Settings":
        elements = self.subcarriers * self.data_symbols
        if elements * self.bits_per_symbol > limits.BLOCK_LENGTH:
            raise ValueError(
                f"subcarriers × data_symbols × bits_per_symbol = {elements * self.bits_per_symbol:,} is over "
                f"the limit of {limits.BLOCK_LENGTH:,} bits a block"
            )
        if elements * self.antennas * self.users > limits.FRAME_CHANNEL_VALUES:
            raise ValueError(
                "antennas × users × subcarriers × data_symbols is over the limit of "
                f"{limits.FRAME_CHANNEL_VALUES:,}"
            )
        if not limits.EBNO_DB[0] <= self.training_ebno[0] <= self.training_ebno[1] <= limits.EBNO_DB[1]:
            raise ValueError(f"training_ebno must be [low, high] within {list(limits.EBNO_DB)} dB")
        return self


class AnyChannel(Options):
    """The options of every channel, whatever its plugin."""

    power_control: bool | None = Field(None, description="scale each user to a mean |h|² of 1 in each frame")


@dataclass(frozen=True)
class Choice:
    """A plugin and its options."""

    block: type[Block]
    options: Options

    def build(self, *context: Any) -> Any:
        return self.block(self.options, *context)

    def describe(self, paths: bool) -> dict[str, Any]:
        hidden = {} if paths else {key: "a file" for key, value in self.options if isinstance(value, Path)}
        return {"name": self.block.name, **self.options.model_dump(mode="json", exclude_none=True), **hidden}


@dataclass(frozen=True)
class Scenario:
    name: str
    settings: Settings
    code: Choice
    channel: Choice
    csi: Choice
    power_control: bool | None = None  # None: as the channel has it

    def shape(self, cache_dir: Path) -> LinkShape:
        return LinkShape(**self.settings.model_dump(exclude={*_TABLES, "training_ebno"}), cache_dir=cache_dir)

    def describe(self, paths: bool = True) -> dict[str, Any]:
        """Every key with its value, defaults included. With `paths`, `make_scenario` reads it back."""
        tables = {key: getattr(self, key).describe(paths) for key in _TABLES}
        if self.power_control is not None:
            tables["channel"]["power_control"] = self.power_control
        return self.settings.model_dump(mode="json") | tables

    def files(self) -> list[Path]:
        options = [value for key in _TABLES for _, value in getattr(self, key).options]
        return [value for value in options if isinstance(value, Path)]


def _as_table(key: str, value: Any) -> dict[str, Any]:
    if value is None or isinstance(value, str):
        return {"name": _TABLES[key][1] if value is None else value}
    if not isinstance(value, dict):
        raise InputError(f"'{key}' must be a plugin's name or a table, not {shorten(value)}")
    return {"name": _TABLES[key][1]} | value


def scenario_keys(catalog: Catalog, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Every key that a scenario can hold, with the words that suggest it for a key in the wrong table."""
    yield from (
        (key, f"'{prefix}{key}'" + ", above the tables" * (not prefix)) for key in Settings.model_fields
    )
    yield "power_control", f"'{prefix}channel.power_control'"
    for key, (kind, _) in _TABLES.items():
        blocks = [block for block in catalog if block.kind == kind]
        for option in {option for block in blocks for option in block.Options.model_fields}:
            owners = ", ".join(block.name for block in blocks if option in block.Options.model_fields)
            yield option, f"'{prefix}{key}.{option}' (an option of {owners})"


def make_scenario(
    name: str, values: Mapping[str, Any], folder: Path, overrides: Mapping[str, Any], catalog: Catalog
) -> Scenario:
    """Validate `values`, whose paths are relative to `folder`, with dotted `overrides` on top."""
    values = unique_keys(copy.deepcopy(dict(values)).items())
    require_format(values.pop("format", FORMAT), FORMAT, name)
    tables = {key: _as_table(key, values.pop(key, None)) for key in _TABLES}
    changes: dict[str, dict[str, Any]] = {key: {} for key in _TABLES}
    for dotted, value in unique_keys(overrides.items()).items():
        key, _, option = dotted.partition(".")
        if key not in _TABLES:
            values[dotted] = value
        else:
            changes[key] |= (
                {option: value} if option else value if isinstance(value, dict) else {"name": value}
            )

    settings = validate(Settings, values, f"scenario {name}", elsewhere=scenario_keys(catalog))
    choices: dict[str, Any] = {}
    for key, table in tables.items():
        old_name = fold(str(table.pop("name")))
        block = catalog.find(str(changes[key].pop("name", old_name)), (_TABLES[key][0],))
        kept = {
            option: table[option] for option in table if block.name == old_name or option == "power_control"
        }
        for option, value in changes[key].items():  # a path on the command line is relative to the shell
            field = block.Options.model_fields.get(option)
            is_path = field is not None and "Path" in str(field.annotation)
            kept[option] = Path(str(value)).expanduser().absolute() if is_path else value
        where = f"scenario {name}, {key} '{block.name}'"
        if key == "channel" and "power_control" in kept.keys() - block.Options.model_fields.keys():
            asked = validate(AnyChannel, {"power_control": kept.pop("power_control")}, where).power_control
            choices["power_control"] = None if asked is block.power_control else asked  # type: ignore[attr-defined]
        choices[key] = Choice(block, validate(block.Options, kept, where, folder, scenario_keys(catalog)))
    return Scenario(name, settings, **choices)


def flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    old, new = flatten(old), flatten(new)
    changed = [key for key in sorted(old.keys() | new.keys()) if old.get(key) != new.get(key)]
    return [f"{key}: {old.get(key, 'unset')} → {new.get(key, 'unset')}" for key in changed]
