"""Refusing a scenario whose tables are each valid, but cannot be simulated together."""

from pathlib import Path
from typing import Any

from duidd.core.interfaces.shape import LinkShape
from duidd.core.maths.offsets import PREFIX
from duidd.core.nr.config import SPACINGS_KHZ, Pusch
from duidd.core.scenario.scenario import Scenario
from duidd.core.support import limits
from duidd.core.support.errors import InputError


def require_possible(scenario: Scenario) -> None:
    where, shape = f"scenario {scenario.name}", scenario.shape(Path())
    _require_offsets(scenario, shape.subcarrier_spacing_hz, where)
    _require_interferers(scenario, shape, where)
    if shape.carries_pilots:
        _require_no_pilot_symbols(scenario, where)
    if scenario.pusch:
        _require_slot(scenario.pusch, shape, where)


def _require_no_pilot_symbols(scenario: Scenario, where: str) -> None:
    name = next(each.block.name for each in scenario.on_air if getattr(each.block, "carries_pilots", False))
    estimator: Any = scenario.csi.block
    in_need = {
        "the 5G uplink always has its DMRS": scenario.pusch,
        f"the estimator '{estimator.name}' needs them": estimator.needs_pilot_symbols
        and not estimator.oracle,
        "noise = estimated needs them": scenario.settings.noise == "estimated",
    }
    for reason in (reason for reason, holds in in_need.items() if holds):
        raise InputError(f"{where}: the waveform '{name}' leaves the link no pilot symbols, but {reason}")


def _require_offsets(scenario: Scenario, spacing: float, where: str) -> None:
    for common in (choice.common for choice in scenario.channels):
        if max(map(abs, common.timing_offset_s or [0])) > PREFIX / spacing:
            raise InputError(
                f"{where}: timing_offset_s is beyond the cyclic prefix of {PREFIX / spacing:.3g} s, where "
                "symbols would overlap"
            )
        if max(map(abs, common.frequency_offset_hz or [0])) > spacing / 2:
            raise InputError(f"{where}: frequency_offset_hz is beyond half a subcarrier, {spacing / 2:g} Hz")


def _require_interferers(scenario: Scenario, shape: LinkShape, where: str) -> None:
    if len(scenario.interferers) > limits.USERS:
        raise InputError(f"{where}: the limit is {limits.USERS} interferers")
    for number, prbs in enumerate((each.prbs for each in scenario.interferers), 1):
        if prbs and not scenario.pusch:
            raise InputError(f"{where}, interferer {number}: 'prbs' needs a [pusch] table")
        if prbs and 12 * sum(prbs) > shape.subcarriers:
            raise InputError(
                f"{where}, interferer {number}: prbs = {list(prbs)} is [first, count], and reaches beyond "
                f"the allocation's {shape.subcarriers // 12} resource blocks"
            )


def _require_slot(pusch: Pusch, shape: LinkShape, where: str) -> None:
    if (khz := shape.subcarrier_spacing_hz / 1e3) not in SPACINGS_KHZ:
        raise InputError(
            f"{where}: subcarrier_spacing_hz must be one of {list(SPACINGS_KHZ)} kHz, not {khz:g}"
        )
    if pusch.users[0].carrier.slot_number >= khz / 1.5:
        raise InputError(f"{where}: pusch.carrier.slot_number must be below {khz / 1.5:g} at {khz:g} kHz")
    channel_values = shape.antennas * shape.users * shape.resource_elements
    if shape.users > limits.USERS or channel_values > limits.FRAME_CHANNEL_VALUES:
        raise InputError(
            f"{where}: the limits are {limits.USERS} layers in all, and {limits.FRAME_CHANNEL_VALUES:,} for "
            "antennas × layers × resource elements"
        )
