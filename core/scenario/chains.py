"""A scenario's lists of plugins, `waveform` and `impairments`, with the overrides that reach them."""

import contextlib
import re
import tomllib
from collections.abc import Mapping, Sequence, Set
from pathlib import Path
from typing import Any

from duidd.core.interfaces.block import Block
from duidd.core.interfaces.catalog import Catalog
from duidd.core.nr.config import merged
from duidd.core.patterns.syntax import read_words
from duidd.core.scenario.overrides import WHOLE, Table, with_paths_from_shell
from duidd.core.scenario.scenario import CHAINS, Choice
from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files.text import fold, plain
from duidd.core.support.options import validate


def _tables(given: Any, key: str) -> list[Table]:
    """Of tables, names, or words as a pattern has them: `spread amplifier[backoff_db=4]`."""
    if isinstance(given, list | tuple):
        return [table for each in given for table in _tables(each, key)]
    if isinstance(given, Mapping):
        return [merged({}, given)]
    if given is None or fold(str(given)) in ("", "none", "false"):
        return []
    if isinstance(given, str):
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return _tables(tomllib.loads(f"tables = {plain(given)}")["tables"], key)
        words = read_words(re.sub(r"[,+](?![^\[]*\])", " ", re.sub(r"^\s*\[(.*)\]\s*$", r"\1", given)))
        if not any(word.iterations for word in words):
            return [{"name": word.name, **word.options} for word in words]
    raise InputError(f"'{key}' must be a list of plugins' names or tables, not {shorten(given)}")


def read_chain(
    key: str,
    given: Any,
    changes: Table,
    where: str,
    folder: Path,
    catalog: Catalog,
    user: int | None = None,
    shared: Table | None = None,
) -> tuple[Choice, ...]:
    """`KEY.OPTION` reaches every block that has the option, and `KEY.N.OPTION`, which wins, the N-th.

    The number after the last adds a block. A new name discards the old plugin's options. `shared` options are
    meant for several lists, so they need not reach a block of this one.
    """
    changes, where = dict(changes), f"{where}, " + f"pusch user {user}, " * bool(user) + key
    tables = _tables(changes.pop(WHOLE, given), key)
    if "name" in changes and len(tables) < 2:
        changes.setdefault("1", {})["name"] = changes.pop("name")
    while str(len(tables) + 1) in changes:
        tables.append({})
    choices, offered = [], (shared or {}) | changes
    for number, table in enumerate(tables, 1):
        own = changes.get(str(number), {})
        own = dict(own) if isinstance(own, Mapping) else merged({}, *_tables(own, key)[:1] or [{"name": own}])
        block = _named(own.pop("name", table.get("name")), key, f"{where} {number}", catalog)
        model = block.Options
        kept = table if fold(str(table.pop("name", block.name))) == block.name else {}
        for_all = {option: offered[option] for option in offered.keys() & model.model_fields.keys()}
        options = model._spelled_out(kept) | with_paths_from_shell(model._spelled_out(for_all | own), model)
        choices.append(Choice(block, validate(model, options, f"{where} '{block.name}'", folder)))
    require_reached(key, changes.keys() - set(map(str, range(1, len(tables) + 1))), choices, where)
    return tuple(choices)


def require_reached(key: str, options: Set[str], choices: Sequence[Choice], where: str) -> None:
    for option in sorted(options - {name for each in choices for name in each.block.Options.model_fields}):
        names = ", ".join(f"{number}: {each.block.name}" for number, each in enumerate(choices, 1))
        raise InputError(
            f"{where}: {key}.{option} reaches none of its blocks ({names or 'it has none'}); write "
            f"{key}=NAME, {key}.OPTION or {key}.N.OPTION"
        )


def _named(name: Any, key: str, where: str, catalog: Catalog) -> type[Block]:
    if name is None:
        raise InputError(f"{where}: 'name' is required; write the block's name, as in {key}.N=NAME")
    return catalog.find(str(name), (CHAINS[key],))
