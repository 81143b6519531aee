"""Reading a scenario from its table, with overrides on top."""

import copy
import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from duidd.core.interfaces.block import Block
from duidd.core.interfaces.catalog import Catalog
from duidd.core.nr.config import SPACINGS_KHZ, Pusch, User, as_table, in_khz, make_pusch, merged
from duidd.core.scenario.air_keys import interferer_tables, option_change, require_possible_air
from duidd.core.scenario.scenario import (
    FOLLOW_FROM_PUSCH,
    TABLES,
    AnyChannel,
    Choice,
    Interferer,
    Recording,
    Scenario,
    Settings,
    flatten,
)
from duidd.core.support import limits
from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files.numbers import read_argument
from duidd.core.support.files.text import fold, require_format, unique_keys
from duidd.core.support.options import validate
from duidd.core.support.progress import log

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
    yield from ((key, f"'{prefix}channel.{key}'") for key in AnyChannel.model_fields)
    yield "inr_db", f"'{prefix}interferers.inr_db'"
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
    kept = {
        option: table[option]
        for option in table
        if block.name == old_name or option in AnyChannel.model_fields
    }
    kept, changes = block.Options._spelled_out(kept), block.Options._spelled_out(changes)
    for option, value in changes.items():  # a path on the command line is relative to the shell
        known = block.Options.model_fields.get(option)
        is_path = known is not None and "Path" in str(known.annotation)
        kept[option] = Path(str(value)).expanduser().absolute() if is_path else value
    where, common = f"scenario {name}, {key} '{block.name}'", AnyChannel()
    if key == "channel":
        given = {option: kept.pop(option) for option in [*kept] if option in _common_options(block)}
        common = validate(AnyChannel, given, where)
        if common.power_control is block.power_control:  # type: ignore[attr-defined]
            common = common.model_copy(update={"power_control": None})
    listed = [*block.Options.model_fields, *(_common_options(block) if key == "channel" else ())]
    return Choice(block, validate(block.Options, kept, where, folder, scenario_keys(catalog), listed), common)


def _common_options(channel: type[Block]) -> set[str]:
    return AnyChannel.model_fields.keys() - channel.Options.model_fields.keys()


def _nested(path: Sequence[str], value: Any) -> Any:
    return {path[0]: _nested(path[1:], value)} if path else value


def _holder(table: Any, path: Sequence[str]) -> dict[str, Any] | None:
    """The innermost table, if `table` states the key at `path`."""
    if not isinstance(table, dict) or path[0] not in table:
        return None
    return _holder(table[path[0]], path[1:]) if path[1:] else table


def _reach_users(users: list[dict[str, Any]], key: str) -> None:
    """A common key that every user states would change nothing, so it takes the place of theirs."""
    path = key.split(".")
    holders = {number: holder for number, user in enumerate(users, 1) if (holder := _holder(user, path))}
    if len(holders) == len(users):
        log.info("pusch.%s takes the place of the value that each user states", key)
        for holder in holders.values():
            del holder[path[-1]]
    elif holders:
        log.warning(
            "pusch.%s does not reach user %s, whose own value wins; set pusch.users.%d.%s too",
            *(key, " or ".join(map(str, holders)), min(holders), key),
        )


def _pusch_tables(
    given: Any, overrides: Mapping[str, Any]
) -> tuple[dict[str, Any], list[dict[str, Any]], list[dict[str, Any]]]:
    """The common keys, each user's, and the changes to each user's channel. In a key, users count from 1."""
    common = as_table(overrides.get("pusch", given))
    users = common.pop("users")
    channel_changes: list[dict[str, Any]] = [{} for _ in users]
    paths = {tuple(dotted.split(".")[1:]): value for dotted, value in overrides.items() if dotted != "pusch"}
    for path, value in paths.items():
        if path[0] != "users":
            common = merged(common, change := merged({}, _nested(path, value)))
            for key in flatten(change):
                _reach_users(users, key)
    for path, value in paths.items():
        if path[0] != "users":
            continue
        if len(path) < 3 or path[1] not in map(str, range(1, len(users) + 1)):
            raise InputError(
                f"pusch.{'.'.join(path)}: write pusch.users.N.KEY, for a user N from 1 to {len(users)}"
            )
        user = int(path[1]) - 1
        if path[2] == "channel":
            channel_changes[user] |= option_change(".".join(path[3:]), value)
        else:
            users[user] = merged(users[user], _nested(path[2:], value))
    return common, users, channel_changes


def _settle_spacing(values: dict[str, Any], common: dict[str, Any], sionnas: bool, name: str) -> None:
    """It may be given in either place. Sionna's objects always have one, of 15 kHz by default."""
    carrier = common.get("carrier")
    if isinstance(carrier, dict) and (khz := carrier.pop("subcarrier_spacing", None)) is not None:
        try:
            hz = 1e3 * in_khz(khz)
        except ValueError as error:
            raise InputError(f"scenario {name}: subcarrier_spacing = {shorten(khz)}: {error}") from None
        given = read_argument(
            "subcarrier_spacing_hz", values.setdefault("subcarrier_spacing_hz", hz), whole=False
        )
        if given != hz and not (sionnas and hz == 15e3):
            raise InputError(
                f"scenario {name}: subcarrier_spacing_hz is {given:g}, "
                f"but pusch.carrier.subcarrier_spacing is {hz / 1e3:g} kHz"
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


def _user_channels(
    users: list[dict[str, Any]],
    own_changes: list[dict[str, Any]],
    common: dict[str, Any],
    changes: dict[str, Any],
    choose: Callable[..., Choice],
) -> dict[int, Choice]:
    """Of those who have their own, which leaves their tables. `common` and `changes` are the scenario's."""
    channels = {}
    for user, (table, own) in enumerate(zip(users, own_changes, strict=True)):
        given = table.pop("channel", None)
        if own or (given and "name" not in changes):  # a new name is for all users
            channels[user] = choose("channel", _inheriting(given, common), changes | own)
    return channels


def _warn_if_unused(common: dict[str, Any], changes: dict[str, Any], own: list[Choice]) -> None:
    """A stored scenario repeats the channel that its users took their options from, which is no mistake."""
    named = {choice.block.name for choice in own} | {TABLES["channel"][1]}
    if "name" not in changes and fold(str(common["name"])) not in named:
        log.warning("every user has a channel of its own, so none has the scenario's '%s'", common["name"])


def _fitting(changes: dict[str, Any], common: dict[str, Any], catalog: Catalog) -> dict[str, Any]:
    """Of changes that were meant for the users' own channels, those that the scenario's can take too."""
    options = catalog.find(str(changes.get("name", common["name"])), ("channel",)).Options.model_fields
    return {
        key: value for key, value in changes.items() if key in {"name", *options, *AnyChannel.model_fields}
    }


def _inheriting(given: Any, common: dict[str, Any]) -> dict[str, Any]:
    """A channel's table that names no plugin changes the options of the scenario's."""
    inherits = not given or (isinstance(given, dict) and "name" not in given)
    return common | (given or {}) if inherits else _as_table("channel", given)


def _taken(overrides: dict[str, Any], table: str) -> dict[str, Any]:
    """Those of one table, which are removed."""
    return {key: overrides.pop(key) for key in [*overrides] if key.partition(".")[0] == table}


def _read_uplink(
    name: str, slot: Any, slot_changes: dict[str, Any], values: dict[str, Any], overrides: dict[str, Any]
) -> tuple[Pusch, list[dict[str, Any]], list[dict[str, Any]]]:
    """Also each user's channel table, and the changes to it. `values` gains what is common."""
    for key in (key for key in [*values, *overrides] if key.partition(".")[0] in FOLLOW_FROM_PUSCH):
        raise InputError(f"scenario {name}: '{key}' follows from [pusch], so leave it out")
    common, users, own_changes = _pusch_tables({} if slot is None else slot, slot_changes)
    if "channel" in common:
        if "channel" in values:
            log.warning("scenario %s has both 'channel' and 'pusch.channel'; the second counts", name)
        values["channel"] = common.pop("channel")
    if "subcarrier_spacing_hz" in overrides:
        values["subcarrier_spacing_hz"] = overrides.pop("subcarrier_spacing_hz")
    _settle_spacing(values, common, not isinstance(slot, Mapping | None), name)
    channels = [{"channel": table.pop("channel", None)} for table in users]
    return make_pusch(common, users, f"scenario {name}"), channels, own_changes


def _recording(given: Any, overrides: dict[str, Any], name: str, folder: Path) -> Recording | None:
    """`recording = FILE` is short for its `path`. A path on the command line is relative to the shell."""
    table = merged({}, given) if isinstance(given, Mapping) else {} if given is None else {"path": given}
    for dotted, value in overrides.items():
        changes = value if isinstance(value, Mapping) else {dotted.partition(".")[2] or "path": value}
        for key, each in changes.items():
            is_path = key in ("path", "grants") and isinstance(each, str | Path)
            table[key] = Path(each).expanduser().absolute() if is_path else each
    return (
        validate(Recording, table, f"scenario {name}, recording", folder)
        if given is not None or table
        else None
    )


def make_scenario(
    name: str, values: Mapping[str, Any], folder: Path, overrides: Mapping[str, Any], catalog: Catalog
) -> Scenario:
    """Validate `values`, whose paths are relative to `folder`, with dotted `overrides` on top."""
    values = unique_keys(values.items())
    overrides = unique_keys(
        (re.sub(r"^pusch\.(?=channel\b)", "", fold(key)), value) for key, value in overrides.items()
    )
    slot, slot_changes = values.pop("pusch", None), _taken(overrides, "pusch")
    values = copy.deepcopy(values)
    require_format(values.pop("format", FORMAT), FORMAT, name)
    choose = functools.partial(_choose, name=name, folder=folder, catalog=catalog)

    pusch, users, own_changes = None, list[dict[str, Any]](), list[dict[str, Any]]()
    if slot is not None or slot_changes:
        pusch, users, own_changes = _read_uplink(name, slot, slot_changes, values, overrides)
    recording = _recording(values.pop("recording", None), _taken(overrides, "recording"), name, folder)
    if recording and not pusch:
        raise InputError(f"scenario {name}: [recording] needs a [pusch] table")
    interfering = interferer_tables(values.pop("interferers", None), _taken(overrides, "interferers"))
    tables = {key: _as_table(key, values.pop(key, None)) for key in TABLES}
    changes: dict[str, dict[str, Any]] = {key: {} for key in TABLES}
    for key in TABLES:
        for dotted, value in _taken(overrides, key).items():
            changes[key] |= option_change(dotted.partition(".")[2], value)

    known = [
        key
        for key in [*Settings.model_fields, "pusch", "interferers", "recording"]
        if not (pusch and key in FOLLOW_FROM_PUSCH)
    ]
    elsewhere = (pair for pair in scenario_keys(catalog) if not (pusch and pair[0] in FOLLOW_FROM_PUSCH))
    settings = validate(Settings, values | overrides, f"scenario {name}", elsewhere=elsewhere, known=known)
    interferers = []
    for number, (table, own) in enumerate(interfering, 1):
        if table.get("channel") or own:
            table["channel"] = choose("channel", _inheriting(table.get("channel"), tables["channel"]), own)
        interferers.append(validate(Interferer, table, f"scenario {name}, interferer {number}"))
    channels = {}
    if pusch:
        channels = _user_channels(users, own_changes, tables["channel"], changes["channel"], choose)
        if len(channels) == len(users) and all(each.channel for each in interferers):
            _warn_if_unused(
                tables["channel"],
                changes["channel"],
                [*channels.values(), *(each.channel for each in interferers)],
            )
            changes["channel"] = {}
        elif len(channels) == len(users):
            changes["channel"] = _fitting(changes["channel"], tables["channel"], catalog)
    code, channel, csi = (choose(key, table, changes[key]) for key, table in tables.items())
    scenario = Scenario(name, settings, code, channel, csi, pusch, channels, tuple(interferers), recording)
    require_possible_air(scenario)
    if pusch:
        _require_slot(scenario, pusch.users[0])
    return scenario
