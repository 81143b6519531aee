"""The user that a row of a log describes, and the size of its block."""

import functools
import re
from collections.abc import Sequence
from typing import Any

from duidd.core.link.uplink import payload_of
from duidd.core.nr.config import User, merged
from duidd.core.nr.mcs import block_size, mcs_table
from duidd.core.nr.transport import Payload
from duidd.core.support.errors import InputError
from duidd.core.support.options import validate
from duidd.studies.radio.grants.log import Keys, Row

usual_payload = functools.lru_cache(maxsize=1024)(payload_of)
_NO_KEYS = ("modulation", "code_rate", "tb_bits", "tbs", "first_symbol", "symbol_count", "pusch_identity")
_SAME_RATE = 0.5 / 1024  # logs round it


def as_table(user: User) -> dict[str, Any]:
    """What rows change. The limited buffer follows the cell's width, and not a grant's."""
    table = user.model_dump(exclude_none=True) | {"n_size_bwp": user.prbs}
    return merged(table, {"carrier": {"n_size_grid": user.carrier.n_size_grid or user.prbs}})


def user_of(keys: Keys, is_new: bool, table: dict[str, Any], where: str) -> tuple[User, Payload | None]:
    """A row's `keys` over those of `table`; and its block, if the row states one that its MCS does not give.

    A size under the name `tbs` must first be given its unit, by `bits_in_tbs`.
    """
    cells = dict(keys)
    table = _with_layers(_with_keys(table, cells), cells)
    if cells.get("modulation") == 1:
        table = merged(table, {"tb": {"pi2bpsk": True}})
    stated_index = table["tb"]["mcs_index"]
    user = validate(User, merged(table, {"tb": {"mcs_index": 0}}), where)
    if user.transform_precoding and "pusch_identity" in cells:
        table = merged(table, {"dmrs": {"n_id": [cells["pusch_identity"]], "n_scid": 0}})
    if "code_rate" in cells or ("modulation" in cells and "tb.mcs_index" not in cells):
        tb = _nearest_mcs(user, cells, stated_index, is_new, where)
    else:
        tb = {"mcs_index": stated_index if is_new else _unreserved(user, str(stated_index))}
    user = validate(User, merged(table, {"tb": tb}), where)
    usual, bits, rate = usual_payload(user), user.mcs[0], cells.get("code_rate")
    if rate and abs(rate - usual.rate) > _SAME_RATE:
        return user, usual._replace(size=cells.get("tb_bits") or _size_at(user, bits, rate), rate=rate)
    return user, usual._replace(size=cells["tb_bits"]) if cells.get("tb_bits") else None


def _with_keys(table: dict[str, Any], cells: dict[str, Any]) -> dict[str, Any]:
    start, count = table["symbol_allocation"]
    symbols = cells.get("first_symbol", start), cells.get("symbol_count", count)
    table = table | {"symbol_allocation": symbols, "rv_sequence": [cells.get("rv", table["rv_sequence"][0])]}
    if "tb.tbs_lbrm" in cells or "tb.lbrm_layers" in cells:
        table = merged(table, {"tb": {"tbs_lbrm": None, "lbrm_layers": None}})
    for key in (key for key in cells if key not in (*_NO_KEYS, "rv")):
        group, _, name = key.rpartition(".")
        table = merged(table, {group: {name: cells[key]}} if group else {name: cells[key]})
    return table


def _with_layers(table: dict[str, Any], cells: dict[str, Any]) -> dict[str, Any]:
    """Ports and layers follow from each other, if the row states one. High ports need double symbols."""
    if "dmrs.dmrs_port_set" in cells:
        ports = [int(port) % 1000 for port in re.findall(r"(\d+)(?:\.0*)?", str(cells["dmrs.dmrs_port_set"]))]
        table = table | {"num_layers": cells.get("num_layers", len(ports))}
        most = 6 if str(table["dmrs"]["config_type"]).endswith("2") else 4
        if "dmrs.symbols" in cells and "dmrs.length" not in cells and max(ports, default=0) >= most:
            table = merged(table, {"dmrs": {"length": 2, "additional_position": 0}})
    elif str(table["num_layers"]) != str(len(table["dmrs"]["dmrs_port_set"])):
        table = merged(table, {"dmrs": {"dmrs_port_set": ()}})
    return {key: value for key, value in table.items() if key != "num_antenna_ports" or key in cells}


def has_reserved_mcs(row: Row, like: User) -> bool:
    """Only a retransmission can. `like` has the keys that the row leaves out."""
    table, index = str(row.get("tb.mcs_table", like.tb.mcs_table)), str(row.get("tb.mcs_index"))
    is_short = table == "2" or row.get("transform_precoding", like.transform_precoding) in (True, "1")
    return index in ("29", "30", "31") or (index == "28" and is_short)


def _unreserved(user: User, index: str) -> Any:
    """A retransmission may name only its modulation, by the indices beyond the table's last."""
    modulations = [bits for bits, _ in user.mcs_rows]
    if not (index.isdecimal() and len(modulations) <= int(index) < 32):
        return index
    reserved = [modulations[0], *sorted(set(modulations))][len(modulations) - 32 :]
    return modulations.index(reserved[int(index) - len(modulations)])


def _size_at(user: User, bits: int, rate: float) -> int:
    return block_size(user.data_elements - user.tb.x_overhead, user.prbs, user.num_layers, bits, rate)


def _nearest_mcs(user: User, cells: dict[str, Any], index: Any, is_new: bool, where: str) -> dict[str, Any]:
    """The keys of the MCS that has the row's modulation, and comes nearest to its rate or else its size."""
    own = {str(number): row for number, row in enumerate(user.mcs_rows)}.get(str(index), (None, None))
    bits, rate, size = cells.get("modulation", own[0]), cells.get("code_rate"), cells.get("tb_bits")
    if not (rate or size or "tbs" in cells or bits == own[0] or not is_new):
        raise InputError(f"{where}: a modulation needs a code_rate, a block size or an MCS beside it")

    def distance(other: float) -> float:
        if rate or not size:
            return round(abs(other - (rate or own[1] or 0)) / _SAME_RATE / 2)
        return abs(_size_at(user, bits or 0, other) - size)

    candidates = [
        (distance(other), table != user.tb.mcs_table, table, number)
        for table in (1, 2, 3)
        for number, (its_bits, other) in enumerate(
            mcs_table(table, user.transform_precoding, user.tb.pi2bpsk)
        )
        if its_bits == bits
    ]
    if not candidates:
        raise InputError(f"{where}: state the modulation; π/2-BPSK needs transform_precoding")
    *_, table, number = min(candidates)
    return {"mcs_table": table, "mcs_index": number}


def bits_in_tbs(sizes: Sequence[int], users: Sequence[User], have_mcs: bool) -> int:
    """1 or 8: a column `tbs` may count bits or bytes. `users` are those of its rows."""

    def least(user: User) -> int:
        rate = user.mcs[1] if have_mcs else min(rate for bits, rate in user.mcs_rows if bits == user.mcs[0])
        return _size_at(user, user.mcs[0], rate)

    as_bits = [
        size > least(user) * (0.35 if have_mcs else 0.99) for size, user in zip(sizes, users, strict=True)
    ]
    return 1 if not any(size % 8 for size in sizes) and 2 * sum(as_bits) >= len(sizes) else 8
