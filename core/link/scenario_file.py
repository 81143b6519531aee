"""Reading a scenario from its table, with overrides on top."""

import copy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from duidd.core.interfaces.catalog import Catalog
from duidd.core.link.pusch.config import SPACINGS_KHZ, User, as_table, make_pusch, merged
from duidd.core.link.scenario import FOLLOW_FROM_PUSCH, TABLES, AnyChannel, Choice, Scenario, Settings
from duidd.core.support import limits
from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files.numbers import read_argument
from duidd.core.support.files.text import fold, require_format, unique_keys
from duidd.core.support.options import validate

FORMAT = 1


def _as_table(key: str, value: Any) -> dict[str, Any]:
    if value is None or isinstance(value, str):
        return {"name": TABLES[key][1] if value is None else value}
    if not isinstance(value, dict):
        raise InputError(f"'{key}' must be a plugin's name or a table, not {shorten(value)}")
    return {"name": TABLES[key][1]} | value


def scenario_keys(catalog: Catalog, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Every key that a scenario can hold, with the words that suggest it for a key in the wrong table."""
    yield from (
        (key, f"'{prefix}{key}'" + ", above the tables" * (not prefix)) for key in Settings.model_fields
    )
    yield from ((key, f"'{prefix}pusch.{key}'") for key in User.model_fields)
    yield "power_control", f"'{prefix}channel.power_control'"
    for key, (kind, _) in TABLES.items():
        blocks = [block for block in catalog if block.kind == kind]
        for option in {option for block in blocks for option in block.Options.model_fields}:
            owners = ", ".join(block.name for block in blocks if option in block.Options.model_fields)
            yield option, f"'{prefix}{key}.{option}' (an option of {owners})"


def _choose(
    key: str, table: dict[str, Any], changes: dict[str, Any], name: str, folder: Path, catalog: Catalog
) -> Choice:
    """A new name discards the old plugin's options."""
    table, changes = dict(table), dict(changes)
    old_name = fold(str(table.pop("name")))
    block = catalog.find(str(changes.pop("name", old_name)), (TABLES[key][0],))
    kept = {option: table[option] for option in table if block.name == old_name or option == "power_control"}
    for option, value in changes.items():  # a path on the command line is relative to the shell
        known = block.Options.model_fields.get(option)
        is_path = known is not None and "Path" in str(known.annotation)
        kept[option] = Path(str(value)).expanduser().absolute() if is_path else value
    where, scaling = f"scenario {name}, {key} '{block.name}'", None
    if key == "channel" and "power_control" in kept.keys() - block.Options.model_fields.keys():
        asked = validate(AnyChannel, {"power_control": kept.pop("power_control")}, where).power_control
        scaling = None if asked is block.power_control else asked  # type: ignore[attr-defined]
    return Choice(block, validate(block.Options, kept, where, folder, scenario_keys(catalog)), scaling)


def _pusch_tables(
    given: Any, overrides: Mapping[str, Any]
) -> tuple[dict[str, Any], list[dict[str, Any]], list[dict[str, Any]]]:
    """The common keys, each user's, and the changes to each user's channel. In a key, users count from 1."""
    common = as_table(overrides.get("pusch", given))
    users = common.pop("users")
    channel_changes: list[dict[str, Any]] = [{} for _ in users]
    for dotted, value in overrides.items():
        path = dotted.split(".")[1:]
        if path[:1] == ["users"] and (len(path) < 3 or path[1] not in map(str, range(1, len(users) + 1))):
            raise InputError(f"{dotted}: write pusch.users.N.KEY, for a user N from 1 to {len(users)}")
        user, path = (int(path[1]) - 1, path[2:]) if path[:1] == ["users"] else (None, path)
        if user is not None and path[0] == "channel":
            channel_changes[user] |= _change(".".join(path[1:]), value)
        elif path:
            for key in reversed(path):
                value = {key: value}
            target = common if user is None else users[user]
            target.update(merged(target, value))
    return common, users, channel_changes


def _change(option: str, value: Any) -> dict[str, Any]:
    return {option: value} if option else value if isinstance(value, dict) else {"name": value}


def _settle_spacing(values: dict[str, Any], common: dict[str, Any], sionnas: bool, name: str) -> None:
    """It may be given in either place. Sionna's objects always have one, of 15 kHz by default."""
    carrier = common.get("carrier")
    if isinstance(carrier, dict) and (khz := carrier.pop("subcarrier_spacing", None)) is not None:
        hz = 1e3 * read_argument("subcarrier_spacing", khz, whole=True)
        given = read_argument(
            "subcarrier_spacing_hz", values.setdefault("subcarrier_spacing_hz", hz), whole=False
        )
        if given != hz and not (sionnas and hz == 15e3):
            raise InputError(
                f"scenario {name}: subcarrier_spacing_hz is {given:g}, "
                f"but pusch.carrier.subcarrier_spacing is {khz} kHz"
            )


def _require_slot(scenario: Scenario, first: User) -> None:
    shape, where = scenario.shape(Path()), f"scenario {scenario.name}"
    if (khz := shape.subcarrier_spacing_hz / 1e3) not in SPACINGS_KHZ:
        raise InputError(
            f"{where}: subcarrier_spacing_hz must be one of {list(SPACINGS_KHZ)} kHz, not {khz:g}"
        )
    if first.carrier.slot_number >= khz / 1.5:
        raise InputError(f"{where}: pusch.carrier.slot_number must be below {khz / 1.5:g} at {khz:g} kHz")
    if (
        shape.users > limits.USERS
        or shape.antennas * shape.users * shape.resource_elements > limits.FRAME_CHANNEL_VALUES
    ):
        raise InputError(
            f"{where}: the limits are {limits.USERS} layers in all, and {limits.FRAME_CHANNEL_VALUES:,} for "
            "antennas × layers × resource elements"
        )


def make_scenario(
    name: str, values: Mapping[str, Any], folder: Path, overrides: Mapping[str, Any], catalog: Catalog
) -> Scenario:
    """Validate `values`, whose paths are relative to `folder`, with dotted `overrides` on top."""
    values, overrides = unique_keys(values.items()), unique_keys(overrides.items())
    slot, slot_changes = (
        values.pop("pusch", None),
        {key: overrides.pop(key) for key in [*overrides] if key.partition(".")[0] == "pusch"},
    )
    values = unique_keys(copy.deepcopy(values).items())
    require_format(values.pop("format", FORMAT), FORMAT, name)
    if uplink := slot is not None or bool(slot_changes):
        for key in (key for key in [*values, *overrides] if key.partition(".")[0] in FOLLOW_FROM_PUSCH):
            raise InputError(f"scenario {name}: '{key}' follows from [pusch], so leave it out")
        common, users, own_changes = _pusch_tables({} if slot is None else slot, slot_changes)
        values |= {"channel": common.pop("channel")} if "channel" in common else {}
    tables = {key: _as_table(key, values.pop(key, None)) for key in TABLES}
    changes: dict[str, dict[str, Any]] = {key: {} for key in TABLES}
    for dotted, value in overrides.items():
        key, _, option = dotted.partition(".")
        if key in TABLES:
            changes[key] |= _change(option, value)
        else:
            values[dotted] = value
    pusch, channels = None, {}
    if uplink:
        _settle_spacing(values, common, not isinstance(slot, Mapping | None), name)
        for user, (table, own) in enumerate(zip(users, own_changes, strict=True)):
            given = table.pop("channel", None)
            if own or (given and "name" not in changes["channel"]):  # a new name is for all users
                inherits = not given or (isinstance(given, dict) and "name" not in given)
                base = tables["channel"] | (given or {}) if inherits else _as_table("channel", given)
                channels[user] = _choose("channel", base, changes["channel"] | own, name, folder, catalog)
        pusch = make_pusch(common, users, f"scenario {name}")
        changes["channel"] = {} if len(channels) == len(users) else changes["channel"]
    settings = validate(Settings, values, f"scenario {name}", elsewhere=scenario_keys(catalog))
    code, channel, csi = (
        _choose(key, table, changes[key], name, folder, catalog) for key, table in tables.items()
    )
    scenario = Scenario(name, settings, code, channel, csi, pusch, channels)
    if pusch:
        _require_slot(scenario, pusch.users[0])
    return scenario
