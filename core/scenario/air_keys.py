"""A scenario's interferers and offsets: reading their tables, and refusing what cannot be simulated."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from duidd.core.maths.offsets import PREFIX
from duidd.core.nr.config import merged
from duidd.core.scenario.scenario import Scenario
from duidd.core.support import limits
from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files.text import fold, plain

Table = dict[str, Any]


def option_change(option: str, value: Any) -> Table:
    """What an override does to a plugin's table. With no `option` it is a name, or a table."""
    return {option: value} if option else value if isinstance(value, dict) else {"name": value}


def _listed(given: Any) -> list[Table]:
    if given is None or fold(str(given)) in ("", "none", "0", "false"):
        return []
    if isinstance(given, str):
        try:
            given = tomllib.loads(f"tables = {plain(given)}")["tables"]
        except tomllib.TOMLDecodeError:
            given = [given]
    tables = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(each, Mapping) for each in tables):
        raise InputError(
            f"'interferers' must be a list of tables, not {shorten(given)}: write [[interferers]] above each "
            "one's keys, or --set interferers.1.inr_db=10"
        )
    return [merged({}, each) for each in tables]


def interferer_tables(given: Any, overrides: Mapping[str, Any]) -> list[tuple[Table, Table]]:
    """Each one's table, and the changes to its channel.

    `interferers.KEY` is for all of them and `interferers.N.KEY` for one, counting from 1. The number after
    the last adds one.
    """
    tables = [(table, Table()) for table in _listed(overrides.get("interferers", given))]
    changes = [
        (dotted.split(".")[1:], value) for dotted, value in overrides.items() if dotted != "interferers"
    ]
    numbers = {int(path[0][:9]) for path, _ in changes if path[0].isdecimal()}
    while len(tables) + 1 in numbers:
        tables.append(({}, {}))
    for path, value in sorted(changes, key=lambda change: change[0][0].isdecimal()):  # one's own key wins
        number, keys = (int(path[0][:9]), path[1:]) if path[0].isdecimal() else (None, path)
        if not (keys and tables and (number is None or 1 <= number <= len(tables))):
            raise InputError(
                f"interferers.{'.'.join(path)}: the scenario has {len(tables)} interferers; "
                f"interferers.{len(tables) + 1}.inr_db adds one"
            )
        for table, channel in tables if number is None else [tables[number - 1]]:
            if keys[0] == "channel":
                channel |= option_change(".".join(keys[1:]), value)
            else:
                table[".".join(keys)] = value
    return tables


def require_possible_air(scenario: Scenario) -> None:
    where, shape = f"scenario {scenario.name}", scenario.shape(Path())
    spacing = shape.subcarrier_spacing_hz
    for common in (choice.common for choice in scenario.channels):
        if max(map(abs, common.timing_offset_s or [0])) > PREFIX / spacing:
            raise InputError(
                f"{where}: timing_offset_s is beyond the cyclic prefix of {PREFIX / spacing:.3g} s, where "
                "symbols would overlap"
            )
        if max(map(abs, common.frequency_offset_hz or [0])) > spacing / 2:
            raise InputError(f"{where}: frequency_offset_hz is beyond half a subcarrier, {spacing / 2:g} Hz")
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
