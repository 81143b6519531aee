"""Sionna's 3GPP TR 38.901 models, on the uplink. Each position of the pool is an independent user."""

import math
import re
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import pydantic

from duidd import core
from duidd.core import FrameRandom, LinkShape
from duidd.plugins.channels import ts38104
from duidd.plugins.channels.sets.set_file import frequencies
from duidd.plugins.channels.sets.sources import ComputedSource

_LIGHT = 299_792_458
_BATCH_ANTENNA_SYMBOLS = 4096
Impulses = Callable[..., Any]  # (positions, symbols, symbol rate) → Sionna's path gains and delays


class _Model(ComputedSource):
    class Options(ComputedSource.Options):
        speed: float = pydantic.Field(
            0, ge=0, le=300, description="m/s; above 0 the channel changes within a frame"
        )

    @property
    def time_varying(self) -> bool:
        return self.options.speed > 0

    @abstractmethod
    def build(self, models: Any) -> Impulses: ...

    def compute(self) -> dict[str, np.ndarray]:
        link, total = self.link, self.options.positions
        self.sionna("phy").config.seed = self.options.seed
        impulses = self.build(self.sionna("phy.channel.tr38901"))
        to_frequency = self.sionna("phy.channel").cir_to_ofdm_channel
        symbols = link.symbols if self.time_varying else 1
        symbol_rate = link.subcarrier_spacing_hz / ts38104.SYMBOL_WITH_PREFIX
        batch, parts = max(1, min(total, _BATCH_ANTENNA_SYMBOLS // (link.antennas * symbols))), []
        with self.progress(f"drawing {self.name} channels", total) as advance:
            for _ in range(0, total, batch):
                gains, delays = impulses(batch, symbols, symbol_rate)
                h = to_frequency(self.to_sionna(frequencies(link)), gains, delays)
                parts.append(self.from_sionna(h)[:, 0, : link.antennas, 0, 0])
                advance(batch)
        h = np.concatenate(parts)[:total]
        return {"h": h if self.time_varying else h[:, :, 0]}


class _WithArray(_Model):
    class Options(_Model.Options):
        polarization: Literal["dual", "single"] = "dual"
        rows: int = pydantic.Field(1, ge=1, le=64, description="of the base station's array; 1 is a line")
        pattern: Literal["38.901", "omni"] = "38.901"

    def arrays(self, models: Any) -> dict[str, Any]:
        options, carrier = self.options, self.link.carrier_hz
        dual = options.polarization == "dual"
        columns = math.ceil(self.link.antennas / (options.rows * (1 + dual)))
        slant = "cross" if dual else "V"
        return {
            "ut_array": models.AntennaArray(1, 1, "single", "V", "omni", carrier),
            "bs_array": models.AntennaArray(
                options.rows, columns, options.polarization, slant, options.pattern, carrier
            ),
            "direction": "uplink",
        }


class _Cell(_WithArray):
    sionna_name: ClassVar[str]
    arguments: ClassVar[dict[str, str]] = {"o2i_model": "low"}

    class Options(_WithArray.Options):
        los: bool | None = pydantic.Field(
            None, description="line of sight; unset, it is drawn as in the standard"
        )
        indoor_probability: float = pydantic.Field(0, ge=0, le=1)

    def build(self, models: Any) -> Impulses:
        model = getattr(models, self.sionna_name)(
            self.link.carrier_hz,
            **self.arguments,
            **self.arrays(models),
            enable_pathloss=False,
            enable_shadow_fading=False,
        )
        speed, indoor = self.options.speed, self.options.indoor_probability

        def impulses(positions: int, symbols: int, rate: float) -> Any:
            topology = self.sionna("phy.channel").gen_single_sector_topology(
                positions,
                1,
                self.name,
                indoor_probability=indoor,
                min_ut_velocity=speed,
                max_ut_velocity=speed,
            )
            model.set_topology(*topology, los=self.options.los)
            return model(symbols, rate)

        return impulses


class Umi(_Cell):
    """3GPP urban microcell."""

    name, sionna_name = "umi", "UMi"


class Uma(_Cell):
    """3GPP urban macrocell."""

    name, sionna_name = "uma", "UMa"


class Rma(_Cell):
    """3GPP rural macrocell."""

    name, sionna_name, arguments = "rma", "RMa", {}


class _Profile(_Model.Options):
    model: Literal["A", "B", "C", "D", "E"] = pydantic.Field("A", description="D and E have a line of sight")
    delay_spread: float = pydantic.Field(100e-9, gt=0, le=1e-4, description="seconds")

    @pydantic.field_validator("model", mode="before")
    @classmethod
    def _as_in_the_standard(cls, value: Any) -> Any:
        """TDL-C300 or CDL-A, if the prefix is this channel's own."""
        prefix = "tdl" if "doppler_hz" in cls.model_fields else "cdl"
        return re.sub(rf"(?i)^\s*{prefix}[-_– ]?", "", value) if isinstance(value, str) else value


class Cdl(_WithArray):
    """3GPP clustered delay line. All users share the profile's angles."""

    name = "cdl"

    class Options(_WithArray.Options, _Profile):
        pass

    def build(self, models: Any) -> Impulses:
        options = self.options
        return models.CDL(
            options.model,
            options.delay_spread,
            self.link.carrier_hz,
            **self.arrays(models),
            min_speed=options.speed,
        )


class Tdl(_Model):
    """3GPP tapped delay line, independent between antennas.

    The models A to E of TR 38.901 are a finite set. A30, B100 and C300 of TS 38.104 are drawn afresh.
    """

    name = "tdl"

    class Options(_Profile):
        model: Literal["A", "B", "C", "D", "E", "A30", "B100", "C300"] = pydantic.Field(  # type: ignore[assignment]
            "A", description="D and E have a line of sight; a number is the delay spread in ns"
        )
        doppler_hz: core.Span | None = pydantic.Field(
            None, description="the maximum shift, or a range that it is drawn from; in place of `speed`"
        )

        @classmethod
        def _spelled_out(cls, given: dict[str, Any]) -> dict[str, Any]:
            """TS 38.104 names a model and its Doppler shift together: TDLA30-10."""
            named = re.fullmatch(
                r"(.*[a-e][-_ ]?\d+)[-_–](\d+) ?(?:hz)?", str(given.get("model")).lower().strip()
            )
            if not named:
                return given
            if given.keys() & {"doppler_hz", "speed"}:
                raise core.InputError(f"the model {given['model']} names its Doppler shift, so give no other")
            return given | {"model": named[1], "doppler_hz": named[2]}

        @pydantic.model_validator(mode="after")
        def _consistent(self) -> Any:
            if self.doppler_hz and self.speed:
                raise ValueError("give 'doppler_hz' or 'speed', not both")
            if self.doppler_hz and not 0 <= self.doppler_hz[0] <= self.doppler_hz[1] <= 1e5:
                raise ValueError("doppler_hz must be one shift or [low, high], from 0 to 100,000")
            if self.model in ts38104.MODELS and self.delay_spread != 100e-9:
                raise ValueError(f"the model {self.model} has its own delays, so leave out 'delay_spread'")
            return self

    def __init__(self, options: Any, link: LinkShape) -> None:
        if options.speed and not link.carrier_hz:
            raise core.InputError("'speed' needs a carrier_hz above 0; or give doppler_hz")
        self._doppler_hz = options.doppler_hz or (options.speed * link.carrier_hz / _LIGHT,) * 2
        self.finite = options.model not in ts38104.MODELS
        super().__init__(options, link)

    @property
    def time_varying(self) -> bool:
        return self._doppler_hz[1] > 0

    def draw(self, random: FrameRandom) -> np.ndarray:
        if self.finite:
            return super().draw(random)
        return ts38104.draw(self.options.model, self._doppler_hz, self.link, random)

    def _later(
        self, random: FrameRandom, innovations: Sequence[FrameRandom], interval_s: float
    ) -> np.ndarray:
        if self.finite or not self.time_varying:
            return super()._later(random, innovations, interval_s)
        return ts38104.draw(self.options.model, self._doppler_hz, self.link, random, innovations, interval_s)

    def compute(self) -> dict[str, np.ndarray]:
        """Sionna gives the line of sight one phase on all antennas, so all users have one direction."""
        h = super().compute()["h"]
        if self.options.model not in "DE":
            return {"h": h}
        phases = np.random.RandomState(self.options.seed).uniform(0, 2 * np.pi, h.shape[:2])
        return {"h": (h.T * np.exp(1j * phases).T).T}

    def build(self, models: Any) -> Impulses:
        options, link = self.options, self.link
        return models.TDL(
            options.model,
            options.delay_spread,
            link.carrier_hz,
            min_speed=options.speed or self._doppler_hz[0] * _LIGHT / link.carrier_hz,
            max_speed=options.speed or self._doppler_hz[1] * _LIGHT / link.carrier_hz,
            num_rx_ant=link.antennas,
        )
