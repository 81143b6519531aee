"""A scenario: the dimensions of a link, and its code, channel and estimator."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import pydantic
from pydantic import Field

from duidd.core.interfaces.block import Block
from duidd.core.interfaces.channel import ChannelSource
from duidd.core.interfaces.shape import LinkShape
from duidd.core.nr.config import Pusch
from duidd.core.nr.dmrs import DmrsLayout
from duidd.core.support import limits
from duidd.core.support.files.text import fold
from duidd.core.support.options import FilePath, Options, Span

TABLES = {"code": ("code", "nr"), "channel": ("channel", "rayleigh"), "csi": ("estimator", "perfect")}
PRECODER = "spread"
CHAINS = {"waveform": "waveform", "impairments": "impairment"}  # lists of plugins, and their kind
FOLLOW_FROM_PUSCH = ("users", "bits_per_symbol", "subcarriers", "data_symbols", "code")
_MODULATIONS = {"qpsk": 2} | {form.format(2**q): q for q in (2, 4, 6, 8) for form in ("{}qam", "qam{}")}


class Settings(Options):
    users: int = Field(4, ge=1, le=limits.USERS)
    antennas: int = Field(8, ge=1, le=limits.ANTENNAS)
    bits_per_symbol: int = 4
    subcarriers: int = Field(60, ge=1, le=limits.SUBCARRIERS)
    data_symbols: int = Field(10, ge=1, le=limits.DATA_SYMBOLS)
    carrier_hz: float = Field(3.75e9, ge=0, le=1e11)
    subcarrier_spacing_hz: float = Field(30e3, ge=1e3, le=1e7)
    training_ebno: Span = (-5.0, 5.0)
    noise: Literal["known", "estimated"] = "known"
    code: Any = None
    channel: Any = None
    csi: Any = None

    @pydantic.field_validator("carrier_hz")
    @classmethod
    def _radio_or_baseband(cls, value: float) -> float:
        if 0 < value < 1e8:
            raise ValueError("it is in Hz, from 1e8 on; or 0, for a recording whose phases were left alone")
        return value

    @pydantic.field_validator("bits_per_symbol", mode="before")
    @classmethod
    def _modulation(cls, value: Any) -> int:
        word = re.sub(r"[\s_]|\.0$", "", fold(str(value)))
        bits = _MODULATIONS.get(word) or {str(q): q for q in (2, 4, 6, 8)}.get(word)
        if bits is None:
            hint = f"; {word}-QAM has {_MODULATIONS[word + 'qam']}" if word + "qam" in _MODULATIONS else ""
            raise ValueError(f"must be 2, 4, 6 or 8, or a name such as 16QAM{hint}")
        return bits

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
    frequency_offset_hz: Span | None = Field(
        None, description="a value, or a range for each frame to draw from"
    )
    timing_offset_s: Span | None = Field(None, description="likewise; late is positive")

    @pydantic.field_validator("frequency_offset_hz", "timing_offset_s")
    @classmethod
    def _zero_is_none(cls, value: Any) -> Any:
        return value if value and any(value) else None


@dataclass(frozen=True)
class Choice:
    """A plugin and its options."""

    block: type[Block]
    options: Options
    common: AnyChannel = AnyChannel()  # noqa: RUF009  (it is frozen)

    def __hash__(self) -> int:
        """Options may hold lists."""
        return hash(self.block)

    def build(self, *context: Any) -> Any:
        return self.block(self.options, *context)

    def build_channel(self, link: LinkShape) -> ChannelSource:
        channel: ChannelSource = self.build(link)
        if self.common.power_control is not None:
            channel.power_control = self.common.power_control
        return channel

    def describe(self, paths: bool) -> dict[str, Any]:
        hidden = {} if paths else {key: "a file" for key, value in self.options if isinstance(value, Path)}
        options = self.options.model_dump(mode="json", exclude_none=True) | hidden
        return {"name": self.block.name, **options, **self.common.model_dump(mode="json", exclude_none=True)}


class Interferer(Options):
    """One layer of another cell's user."""

    inr_db: Span = Field(description="its mean power on one antenna and element, over N0")
    prbs: tuple[int, ...] | None = Field(
        None, description="the first resource block that it hits, and how many"
    )
    channel: Any = None  # a `Choice`, once the scenario is read

    @pydantic.model_validator(mode="after")
    def _possible(self) -> "Interferer":
        if not -60 <= self.inr_db[0] <= self.inr_db[1] <= 60:
            raise ValueError("inr_db must lie between -60 and 60")
        if self.prbs is not None and not (len(self.prbs) == 2 and self.prbs[0] >= 0 and self.prbs[1] > 0):
            raise ValueError("prbs must be [first resource block, count]")
        return self

    def describe(self, paths: bool) -> dict[str, Any]:
        table = self.model_dump(mode="json", exclude_none=True, exclude={"channel"})
        return table | ({"channel": self.channel.describe(paths)} if self.channel else {})


class Recording(Options):
    """A scenario's `[recording]` table: what `receive` takes as arguments."""

    path: tuple[FilePath, ...] = Field(min_length=1)  # one file, or one for each antenna
    sample_rate: float | None = Field(None, ge=1e3, le=1e11)
    datatype: str | None = None
    grants: FilePath | None = None
    start_sample: int | None = Field(None, ge=0)
    cell: int | None = Field(None, ge=0)  # whose grants are decoded
    radios: tuple[int, ...] | None = Field(None, min_length=1)  # whose antennas listen

    @pydantic.field_validator("radios")
    @classmethod
    def _each_once(cls, value: Any) -> Any:
        if value and len(set(value)) < len(value):
            raise ValueError("a radio is named twice")
        return value

    @pydantic.field_validator("path", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]

    def describe(self, paths: bool) -> dict[str, Any]:
        table = self.model_dump(mode="json", exclude_none=True)
        return table if paths else table | {key: "a file" for key in ("path", "grants") if key in table}


@dataclass(frozen=True)
class Scenario:
    name: str
    settings: Settings
    code: Choice
    channel: Choice
    csi: Choice
    pusch: Pusch | None = None
    user_channels: Mapping[int, Choice] = field(default_factory=dict)  # of its users, counting from 0
    interferers: tuple[Interferer, ...] = ()
    recording: Recording | None = None
    waveform: tuple[Choice, ...] = ()
    user_waveforms: Mapping[int, tuple[Choice, ...]] = field(default_factory=dict)  # as `user_channels`
    impairments: tuple[Choice, ...] = ()
    precoder: tuple[Choice, ...] = ()  # the waveform of the users, or the grants, with `transform_precoding`

    def waveform_of(self, user: int) -> tuple[Choice, ...]:
        stated = self.user_waveforms.get(user, self.waveform)
        needed = self.precoder if self.pusch and self.pusch.users[user].transform_precoding else ()
        return *(each for each in needed if each not in stated), *stated

    @property
    def on_air(self) -> list[Choice]:
        """All waveforms and impairments that it names."""
        own = (each for choices in self.user_waveforms.values() for each in choices)
        return [*self.waveform, *own, *self.impairments]

    @property
    def channels(self) -> list[Choice]:
        """All that it names."""
        own = (each.channel for each in self.interferers if each.channel)
        return [self.channel, *self.user_channels.values(), *own]

    def shape(self, cache_dir: Path) -> LinkShape:
        layers = [len(user.ports) for user in self.pusch.users] if self.pusch else [1] * self.settings.users
        waveforms = tuple(self.waveform_of(user) for user, count in enumerate(layers) for _ in range(count))
        shape = LinkShape(
            **self.settings.model_dump(exclude={*TABLES, "training_ebno", "noise"}),
            cache_dir=cache_dir,
            waveform_choices=waveforms * any(waveforms),
            impairment_choices=self.impairments,
        )
        if not self.pusch:
            return shape
        dmrs = DmrsLayout.for_users(users := self.pusch.users)
        orders = [user.mcs[0] for user in users for _ in user.ports]
        bits = tuple(max(order, 2) for order in orders)  # π/2-BPSK rides on QPSK
        return replace(
            shape,
            users=len(bits),
            subcarriers=12 * dmrs.prbs,
            data_symbols=len(dmrs.data_symbols),
            bits_per_symbol=max(bits),
            stream_bits=bits * (len(set(bits)) > 1),
            bpsk_streams=tuple(stream for stream, order in enumerate(orders) if order == 1),
            dmrs=dmrs,
        )

    def describe(self, paths: bool = True) -> dict[str, Any]:
        """Every key with its value, defaults included. With `paths`, `make_scenario` reads it back."""
        table = self.settings.model_dump(mode="json") | {
            key: getattr(self, key).describe(paths) for key in TABLES
        }
        if self.settings.noise == "known":  # stored scenarios leave it out, and are compared with this
            del table["noise"]
        for key in ("interferers", *CHAINS):
            if getattr(self, key):
                table[key] = [each.describe(paths) for each in getattr(self, key)]
        if self.recording:
            table["recording"] = self.recording.describe(paths)
        if not self.pusch:
            return table
        pusch = self.pusch.describe()
        for user, channel in self.user_channels.items():
            pusch["users"][user]["channel"] = channel.describe(paths)
        for user, choices in self.user_waveforms.items():
            pusch["users"][user]["waveform"] = [each.describe(paths) for each in choices]
        return {key: value for key, value in table.items() if key not in FOLLOW_FROM_PUSCH} | {"pusch": pusch}

    def files(self) -> list[Path]:
        choices = (self.code, self.csi, *self.channels, *self.on_air)
        named = [value for choice in choices for _, value in choice.options if isinstance(value, Path)]
        return named + (
            [*self.recording.path, *filter(None, [self.recording.grants])] if self.recording else []
        )


def flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if key in ("users", "interferers", *CHAINS) and isinstance(value, list) and value:
            value = {str(number): each for number, each in enumerate(value, 1)}
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    old, new = flatten(old), flatten(new)
    changed = [key for key in sorted(old.keys() | new.keys()) if old.get(key) != new.get(key)]
    return [f"{key}: {old.get(key, 'unset')} → {new.get(key, 'unset')}" for key in changed]
