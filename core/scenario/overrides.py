"""Overrides: dotted keys such as `--set` takes, and which of a scenario's tables each one reaches."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from duidd.core.nr.config import merged
from duidd.core.scenario.scenario import CHAINS, flatten
from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files.text import fold, plain, unique_keys
from duidd.core.support.options import Options
from duidd.core.support.progress import log

Table = dict[str, Any]
_REPLACED_WHOLE = ("pusch", "interferers")
WHOLE = "whole list"  # the key of a change that replaces a list of plugins
_SHORTHANDS = {  # a table that is given as one value, and the key that this value is for
    r"code|csi|(pusch\.users\.\d+\.|interferers\.(\d+\.)?)?channel": "name",
    r"recording": "path",
    r"pusch\.users\.\d+\.waveform": WHOLE,
}


def tables_and_changes(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> tuple[Table, Table]:
    """A scenario's tables, and the overrides as tables of the same form.

    They are kept apart, since an override does more than replace a value: it may discard a plugin's options
    or reach every user, and a path in it is relative to the shell.
    """
    values, changes = unique_keys(values.items()), Table()
    pairs = (
        (re.sub(r"^pusch\.(?=(channel|waveform)\b)", "", fold(key)), value)
        for key, value in overrides.items()
    )
    for key, value in unique_keys(pairs).items():
        if key in _REPLACED_WHOLE:
            values[key] = value
            continue
        path = [key, WHOLE] if key in CHAINS else key.split(".")
        if not isinstance(value, Mapping):
            path += [inner for form, inner in _SHORTHANDS.items() if re.fullmatch(form, key)]
        for part in reversed(path):
            value = {part: value}
        changes = merged(changes, value)
    return values, changes


def with_paths_from_shell(changes: Table, model: type[Options]) -> Table:
    paths = {key for key, field in model.model_fields.items() if "Path" in str(field.annotation)}
    return {
        key: Path(value).expanduser().absolute() if key in paths and isinstance(value, str | Path) else value
        for key, value in changes.items()
    }


def _by_number(changes: Any, count: int, table: str, advice: str) -> list[Table]:
    """The changes to each of a list's tables. In a key, they count from 1."""
    numbers = [str(number) for number in range(1, count + 1)]
    if not isinstance(changes, dict):
        raise InputError(f"{table}: {advice}")
    for number, change in changes.items():
        if number not in numbers or not isinstance(change, dict):
            raise InputError(f"{table}.{min(flatten({number: change}), default=number)}: {advice}")
    return [changes.get(number, {}) for number in numbers]


def _holder(table: Any, path: list[str]) -> Table | None:
    """The innermost table, if `table` states the key at `path`."""
    if not isinstance(table, dict) or path[0] not in table:
        return None
    return _holder(table[path[0]], path[1:]) if path[1:] else table


def _reach_users(users: list[Table], key: str) -> None:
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


def user_tables(pusch: Table, changes: Table) -> tuple[Table, list[tuple[Table, Table]]]:
    """The common keys of `[pusch]` with their changes, and each user's table beside the changes to it."""
    users = pusch.pop("users")
    advice = f"write pusch.users.N.KEY, for a user N from 1 to {len(users)}"
    own = _by_number(changes.pop("users", {}), len(users), "pusch.users", advice)
    for key in flatten(changes):
        _reach_users(users, key)
    return merged(pusch, changes), list(zip(users, own, strict=True))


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


def interferer_tables(given: Any, changes: Table) -> list[tuple[Table, Table]]:
    """Each one's table beside the changes to it.

    `interferers.KEY` is for all of them, and `interferers.N.KEY`, which wins, for one. The number after the
    last adds one.
    """
    tables = _listed(given)
    while str(len(tables) + 1) in changes:
        tables.append({})
    for_all = {key: changes.pop(key) for key in [*changes] if tables and not key.isdecimal()}
    advice = f"the scenario has {len(tables)} interferers; interferers.{len(tables) + 1}.inr_db adds one"
    own = _by_number(changes, len(tables), "interferers", advice)
    return [(table, merged(for_all, change)) for table, change in zip(tables, own, strict=True)]
