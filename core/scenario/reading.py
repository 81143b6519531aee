"""Reading a scenario from its table, with overrides on top."""

import functools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from duidd.core.interfaces.catalog import Catalog
from duidd.core.nr.config import Pusch, User, as_table, in_khz, make_pusch, merged
from duidd.core.scenario.chains import read_chain, require_reached
from duidd.core.scenario.checks import require_possible
from duidd.core.scenario.overrides import (
    WHOLE,
    Table,
    interferer_tables,
    tables_and_changes,
    user_tables,
    with_paths_from_shell,
)
from duidd.core.scenario.scenario import (
    CHAINS,
    FOLLOW_FROM_PUSCH,
    PRECODER,
    TABLES,
    AnyChannel,
    Choice,
    Interferer,
    Recording,
    Scenario,
    Settings,
    flatten,
)
from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files.numbers import read_argument
from duidd.core.support.files.text import fold, require_format
from duidd.core.support.options import validate
from duidd.core.support.progress import log

FORMAT = 1
Chain = tuple[Choice, ...]


def make_scenario(
    name: str, values: Mapping[str, Any], folder: Path, overrides: Mapping[str, Any], catalog: Catalog
) -> Scenario:
    """Validate `values`, whose paths are relative to `folder`, with dotted `overrides` on top."""
    given, changes = tables_and_changes(values, overrides)
    require_format(given.pop("format", FORMAT), FORMAT, name)
    where = f"scenario {name}"
    choose = functools.partial(_choose, where=where, folder=folder, catalog=catalog)

    def take(key: str) -> tuple[Any, Table]:
        """Remove a table and the changes to it, so that the settings are what is left."""
        return given.pop(key, None), changes.pop(key, {})

    pusch, users = _uplink(*take("pusch"), given, changes, where)
    recording = _recording(*take("recording"), where, folder)
    if recording and not pusch:
        raise InputError(f"{where}: [recording] needs a [pusch] table")
    interfering = interferer_tables(*take("interferers"))
    chain = functools.partial(read_chain, where=where, folder=folder, catalog=catalog)
    waveform, user_waveforms = _waveforms(*take("waveform"), users, chain, where)
    impairments = chain("impairments", *take("impairments"))
    code, channel, csi = take("code"), take("channel"), take("csi")
    settings = _settings(given | changes, FOLLOW_FROM_PUSCH if pusch else (), where, catalog)

    common, for_users = _plugin_table("channel", channel[0]), channel[1]
    interferers = []
    for number, (table, own) in enumerate(interfering, 1):
        keys = merged(table, own) | {"channel": _own_channel(table, own, common, {}, choose)}
        interferers.append(validate(Interferer, keys, f"{where}, interferer {number}"))
    owned = (_own_channel(table, own, common, for_users, choose) for table, own in users)
    user_channels = {user: choice for user, choice in enumerate(owned) if choice}
    if pusch and len(user_channels) == len(users):
        in_use = [*user_channels.values(), *(each.channel for each in interferers)]
        channel = common, _left_for_the_scenario(for_users, common, in_use, catalog)

    plugins = choose("code", *code), choose("channel", *channel), choose("csi", *csi)
    precoder = chain("waveform", PRECODER, {}) if pusch else ()
    scenario = Scenario(
        name,
        settings,
        *plugins,
        pusch,
        user_channels,
        tuple(interferers),
        recording,
        waveform,
        user_waveforms,
        impairments,
        precoder,
    )
    require_possible(scenario)
    return scenario


def migrated(stored: Table, catalog: Catalog) -> Table:
    """A scenario as any release has described it in a stored file, spelled so that it keeps its meaning."""
    table = dict(stored)
    for key, (kind, _) in TABLES.items():
        if isinstance(options := table.get(key), dict):
            for block in catalog.matching(str(options.get("name")), (kind,)):
                table[key] = block.Options._migrated(options)
    return table


def scenario_keys(catalog: Catalog, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Every key that a scenario can hold, with the words that suggest it for a key in the wrong table."""
    place = "" if prefix else ", above the tables"
    yield from ((key, f"'{prefix}{key}'{place}") for key in Settings.model_fields)
    yield from ((key, f"'{prefix}pusch.{key}'") for key in User.model_fields)
    yield from ((key, f"'{prefix}channel.{key}'") for key in AnyChannel.model_fields)
    yield "inr_db", f"'{prefix}interferers.inr_db'"
    for key, kind in ({key: kind for key, (kind, _) in TABLES.items()} | CHAINS).items():
        blocks = [block for block in catalog if block.kind == kind]
        for option in {option for block in blocks for option in block.Options.model_fields}:
            owners = ", ".join(block.name for block in blocks if option in block.Options.model_fields)
            yield option, f"'{prefix}{key}.{option}' (an option of {owners})"


def _settings(values: Table, barred: tuple[str, ...], where: str, catalog: Catalog) -> Settings:
    known = {*Settings.model_fields, "pusch", "interferers", "recording", *CHAINS}.difference(barred)
    elsewhere = (pair for pair in scenario_keys(catalog) if pair[0] not in barred)
    return validate(Settings, values, where, elsewhere=elsewhere, known=known)


def _plugin_table(key: str, value: Any) -> Table:
    if value is None or isinstance(value, str):
        return {"name": TABLES[key][1] if value is None else value}
    if not isinstance(value, dict):
        raise InputError(f"'{key}' must be a plugin's name or a table, not {shorten(value)}")
    return {"name": TABLES[key][1]} | value


def _choose(key: str, given: Any, changes: Table, where: str, folder: Path, catalog: Catalog) -> Choice:
    """A new name discards the old plugin's options, but not those that every channel takes."""
    table, changes = _plugin_table(key, given), dict(changes)
    old_name = fold(str(table.pop("name")))
    block = catalog.find(str(changes.pop("name", old_name)), (TABLES[key][0],))
    model, where = block.Options, f"{where}, {key} '{block.name}'"
    if block.name != old_name:
        table = {option: table[option] for option in table if option in AnyChannel.model_fields}
    table = model._spelled_out(table) | with_paths_from_shell(model._spelled_out(changes), model)
    shared = AnyChannel.model_fields.keys() - model.model_fields.keys() if key == "channel" else set()
    for_any = {option: table.pop(option) for option in shared & table.keys()}
    common = validate(AnyChannel, for_any, where)
    if common.power_control is getattr(block, "power_control", None):  # one spelling for the default
        common = common.model_copy(update={"power_control": None})
    options = validate(model, table, where, folder, scenario_keys(catalog), [*model.model_fields, *shared])
    return Choice(block, options, common)


def _own_channel(
    table: Table, changes: Table, common: Table, common_changes: Table, choose: Callable[..., Choice]
) -> Choice | None:
    """Of a user or an interferer, if it has one. A new name in `common_changes` is for everyone."""
    given, own = table.get("channel"), changes.get("channel", {})
    if not own and (not given or "name" in common_changes):
        return None
    if not given or (isinstance(given, dict) and "name" not in given):
        given = common | (given or {})  # it only changes the options of the scenario's
    return choose("channel", given, common_changes | (own if isinstance(own, dict) else {"name": own}))


def _waveforms(
    given: Any, changes: Table, users: list[tuple[Table, Table]], chain: Callable[..., Chain], where: str
) -> tuple[Chain, dict[int, Chain]]:
    """The scenario's, and those of the users who have their own.

    As with channels, an override of an option reaches them all, and a new list replaces them all. A user who
    only changes an option starts from the scenario's.
    """
    options = {key for key in changes if not key.isdecimal()} - {"name", WHOLE}
    chain = functools.partial(chain, "waveform", shared={key: changes.pop(key) for key in options})
    common, found = chain(given, changes), {}
    own = {user: table["waveform"] for user, (table, _) in enumerate(users) if "waveform" in table}
    own = {} if WHOLE in changes else own
    for user, (_, change) in enumerate(users):
        if user in own or "waveform" in change:
            stated = own.get(user, [each.describe(paths=True) for each in common])
            found[user] = chain(stated, change.get("waveform", {}), user=user + 1)
    require_reached("waveform", options, sum(found.values(), common), where)
    if common and users and len(own) == len(users):
        log.warning(
            "every user has a waveform of its own, so none has the scenario's '%s'", common[0].block.name
        )
    return common, found


def _left_for_the_scenario(
    changes: Table, common: Table, own: list[Choice | None], catalog: Catalog
) -> Table:
    """The changes to the scenario's channel when no user has it. `own` is None for an interferer who does."""
    name = fold(str(changes.get("name", common["name"])))
    if not all(own):
        options = {"name", *catalog.find(name, ("channel",)).Options.model_fields, *AnyChannel.model_fields}
        return {key: value for key, value in changes.items() if key in options}
    # A stored scenario repeats the channel that its users took their options from, which is no mistake.
    harmless = {choice.block.name for choice in own if choice} | {TABLES["channel"][1]}
    if "name" not in changes and name not in harmless:
        log.warning("every user has a channel of its own, so none has the scenario's '%s'", common["name"])
    return {}


def _uplink(
    slot: Any, slot_changes: Table, given: Table, changes: Table, where: str
) -> tuple[Pusch | None, list[tuple[Table, Table]]]:
    """Also each user's table and the changes to it. What all share moves up into `given`."""
    if slot is None and not slot_changes:
        return None, []
    for key in (key for key in given | flatten(changes) if key.partition(".")[0] in FOLLOW_FROM_PUSCH):
        raise InputError(f"{where}: '{key}' follows from [pusch], so leave it out")
    common, users = user_tables(as_table({} if slot is None else slot), slot_changes)
    for key in common.keys() & {"channel", "waveform"}:
        if key in given:
            log.warning("%s has both '%s' and 'pusch.%s'; the second counts", where, key, key)
        given[key] = common.pop(key)
    carrier = common.get("carrier")
    if isinstance(carrier, dict) and (khz := carrier.pop("subcarrier_spacing", None)) is not None:
        stated = (given | changes).get("subcarrier_spacing_hz")
        given["subcarrier_spacing_hz"] = _spacing_hz(khz, stated, not isinstance(slot, Mapping | None), where)
    own = [merged(table, change) for table, change in users]
    for keys in own:
        keys.pop("channel", None), keys.pop("waveform", None)
    return make_pusch(common, own, where), users


def _spacing_hz(khz: Any, stated_hz: Any, is_sionnas: bool, where: str) -> float:
    """It may be given in either place. Sionna's objects always have one, of 15 kHz by default."""
    try:
        hz = 1e3 * in_khz(khz)
    except ValueError as error:
        raise InputError(f"{where}: subcarrier_spacing = {shorten(khz)}: {error}") from None
    stated = hz if stated_hz is None else read_argument("subcarrier_spacing_hz", stated_hz, whole=False)
    if stated != hz and not (is_sionnas and hz == 15e3):
        raise InputError(
            f"{where}: subcarrier_spacing_hz is {stated:g}, "
            f"but pusch.carrier.subcarrier_spacing is {hz / 1e3:g} kHz"
        )
    return float(stated)


def _recording(given: Any, changes: Table, where: str, folder: Path) -> Recording | None:
    """`recording = FILE` is short for its `path`."""
    if given is None and not changes:
        return None
    table = {} if given is None else merged({}, given) if isinstance(given, Mapping) else {"path": given}
    table |= with_paths_from_shell(changes, Recording)
    return validate(Recording, table, f"{where}, recording", folder)
