"""A scenario's `[pusch]` table. Its keys are the attribute names of Sionna's `PUSCHConfig`."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pydantic
from pydantic import Field

from duidd.core.interfaces.shape import SLOT_SYMBOLS
from duidd.core.nr.mcs import MCS
from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files.numbers import read_list, read_number
from duidd.core.support.files.text import fold, unique_keys
from duidd.core.support.options import Options, validate

SPACINGS_KHZ = (15, 30, 60, 120, 240, 480, 960)
_ALLOCATION = (
    "carrier",
    "n_size_bwp",
    "n_start_bwp",
    "mapping_type",
    "symbol_allocation",
    "rv_sequence",
    "harq_spacing_slots",
)
_MCS_TABLES = {"qam64": 1, "64qam": 1, "qam256": 2, "256qam": 2, "qam64lowse": 3, "64qamlowse": 3}
_NOT_BUILT = {
    r"ptrs|pt_rs": "PT-RS",
    r"uci|harq_ack|csi_?(part|\d)|beta_offset": "control information (UCI)",
    r"hopping": "frequency hopping",
}
# The further DMRS symbols for `additional_position` 1, 2 and 3 (TS 38.211 tables 6.4.1.1.3-3 and -4), by
# mapping type and DMRS length, and then by the longest duration to which they apply.
_FURTHER: dict[tuple[str, int], dict[int, list[tuple[int, ...]]]] = {
    ("A", 1): {
        7: [()],
        9: [(7,)],
        11: [(9,), (6, 9)],
        12: [(9,), (6, 9), (5, 8, 11)],
        14: [(11,), (7, 11), (5, 8, 11)],
    },
    ("B", 1): {
        4: [()],
        7: [(4,)],
        9: [(6,), (3, 6)],
        11: [(8,), (4, 8), (3, 6, 9)],
        14: [(10,), (5, 10), (3, 6, 9)],
    },
    ("A", 2): {9: [()], 12: [(8,)], 14: [(10,)]},
    ("B", 2): {7: [()], 9: [(5,)], 11: [(7,)], 14: [(9,)]},
}


def _start_and_count(value: Any) -> Any:
    """A half-open range, as srsRAN prints, has the symbol after the last in place of a count."""
    if isinstance(value, range) and value.step == 1:
        return value.start, len(value)
    if isinstance(value, str) and (
        ends := re.fullmatch(r"\[ *(\d+) *(?:[,;]|\.\.) *(\d+) *[)[]", value.strip())
    ):
        return int(ends[1]), int(ends[2]) - int(ends[1])
    return value


def _reading(key: str, read: Callable[[Any], Any]) -> Any:
    """A validator that has the key's value before it is read as a number."""
    return pydantic.field_validator(key, mode="before")(read)


def _rrc_name(form: str, **names: int) -> Callable[[Any], Any]:
    """Reads the names that TS 38.331 gives to values. `form` has the value in its group."""

    def read(value: Any) -> Any:
        word = re.sub(r"[_\s]", "", fold(value)) if isinstance(value, str) else ""
        found = re.fullmatch(form, word)
        return found[1] if found else names.get(word, value)

    return read


def in_khz(value: Any) -> Any:
    """No spacing is 15,000 kHz, so such a number is in Hz."""
    number = read_number(_rrc_name(r"(?:khz|scs)(\d+)(?:khz)?")(value), False, "kHz")
    return number / 1e3 if number >= 15e3 else number


def _first_is_1000(value: Any) -> Any:
    """Logs and TS 38.104 number the ports from 1000."""
    return [port - 1000 * (port >= 1000) for port in read_list(value, whole=True)]


class Carrier(Options):
    n_cell_id: int = Field(1, ge=0, le=1007)
    slot_number: int = Field(0, ge=0)
    frame_number: int = Field(0, ge=0, le=1023)
    n_size_grid: int | None = Field(None, ge=1, le=275)
    n_start_grid: int = Field(0, ge=0, le=2199)
    subcarrier_spacing: int | None = None  # kHz; the scenario's `subcarrier_spacing_hz` holds it
    cyclic_prefix: Literal["normal", "extended"] = "normal"


class Dmrs(Options):
    config_type: int = Field(1, ge=1, le=2)
    type_a_position: int = Field(2, ge=2, le=3)
    additional_position: int = Field(0, ge=0, le=3)
    length: int = Field(1, ge=1, le=2)
    num_cdm_groups_without_data: int = Field(2, ge=1, le=3)
    dmrs_port_set: tuple[int, ...] = ()
    n_id: tuple[int, ...] | None = None
    n_scid: int = Field(0, ge=0, le=1)
    symbols: tuple[int, ...] | None = None

    _type = _reading("config_type", _rrc_name(r"type(\d)"))
    _first = _reading("type_a_position", _rrc_name(r"pos(\d)"))
    _further = _reading("additional_position", _rrc_name(r"pos(\d)"))
    _length = _reading("length", _rrc_name(r"len(\d)", single=1, double=2))
    _ports = _reading("dmrs_port_set", _first_is_1000)

    @pydantic.model_validator(mode="after")
    def _allowed(self) -> "Dmrs":
        groups, used = self.config_type + 1, self.num_cdm_groups_without_data
        if used > groups:
            raise ValueError("num_cdm_groups_without_data = 3 needs config_type = 2")
        if self.length == 2 and self.additional_position > 1:
            raise ValueError("length = 2 allows additional_position 0 or 1")
        ports = [port for port in range(2 * groups * self.length) if port // 2 % groups < used]
        if len(set(self.dmrs_port_set) & set(ports)) < len(self.dmrs_port_set):
            raise ValueError(
                f"dmrs_port_set must hold different ports among {ports}, which this config_type, length "
                "and num_cdm_groups_without_data allow"
            )
        if self.n_id and not (len(self.n_id) <= 2 and 0 <= min(self.n_id) <= max(self.n_id) < 2**16):
            raise ValueError("n_id must be one or two numbers from 0 to 65,535")
        return self


class Tb(Options):
    mcs_index: int = Field(14, ge=0)
    mcs_table: int = Field(1, ge=1, le=3)
    n_id: int | None = Field(None, ge=0, le=1023)
    channel_type: Literal["PUSCH"] = "PUSCH"
    lbrm_layers: int | None = Field(None, ge=1, le=4)  # limited-buffer rate matching, for so many layers
    tbs_lbrm: int | None = Field(None, ge=24)  # or with TS 38.212's TBS_LBRM stated outright, in bits

    _table = _reading("mcs_table", _rrc_name(r"table(\d)", **_MCS_TABLES))

    @pydantic.model_validator(mode="after")
    def _listed(self) -> "Tb":
        last = len(MCS[self.mcs_table]) - 1
        if self.mcs_index > last:
            raise ValueError(f"mcs_index must be from 0 to {last} in mcs_table {self.mcs_table}")
        if self.lbrm_layers and self.tbs_lbrm:
            raise ValueError("give 'lbrm_layers' or 'tbs_lbrm', not both")
        return self


class User(Options):
    """One user's whole configuration."""

    carrier: Carrier = Carrier()
    n_size_bwp: int | None = Field(None, ge=1, le=275)
    n_start_bwp: int = Field(0, ge=0, le=2473)
    mapping_type: Literal["A", "B"] = "A"
    symbol_allocation: tuple[int, ...] = (0, SLOT_SYMBOLS)
    rv_sequence: tuple[int, ...] = (0,)
    harq_spacing_slots: int | None = Field(None, ge=1, le=10_000)  # None: a fresh channel each time
    num_layers: int = Field(1, ge=1, le=4)
    num_antenna_ports: int | None = None
    n_rnti: int = Field(1, ge=0, le=65535)
    precoding: Literal["non-codebook", "codebook"] = "non-codebook"
    tpmi: int = Field(0, ge=0, le=27)
    transform_precoding: bool = False
    power_db: float = Field(0, ge=-60, le=60)
    dmrs: Dmrs = Dmrs()
    tb: Tb = Tb()

    _mapping = _reading("mapping_type", _rrc_name(r"type([ab])"))
    _symbols = _reading("symbol_allocation", _start_and_count)
    _precoding = _reading("precoding", _rrc_name(r"(noncodebook)"))
    _transform = _reading("transform_precoding", _rrc_name(r"(?!)", enabled=1, disabled=0))

    @property
    def prbs(self) -> int:
        return self.n_size_bwp or self.carrier.n_size_grid or 4

    @property
    def symbols(self) -> range:
        return range(self.symbol_allocation[0], sum(self.symbol_allocation))

    @property
    def ports(self) -> tuple[int, ...]:
        return self.dmrs.dmrs_port_set or tuple(range(self.num_layers))

    @property
    def dmrs_id(self) -> int:
        return (self.dmrs.n_id * 2)[self.dmrs.n_scid] if self.dmrs.n_id else self.carrier.n_cell_id

    @property
    def dmrs_symbols(self) -> tuple[int, ...]:
        dmrs, (start, count) = self.dmrs, self.symbol_allocation
        if dmrs.symbols is not None:
            stated = sorted(set(dmrs.symbols))
            paired = dmrs.length == 2 and [each + 1 for each in stated[::2]] == stated[1::2]
            firsts = stated[::2] if paired else stated
        else:
            rows = next(
                rows for most, rows in _FURTHER[self.mapping_type, dmrs.length].items() if count <= most
            )
            further = [(), *rows][min(dmrs.additional_position, len(rows))]
            firsts = [start + each for each in (dmrs.type_a_position * (self.mapping_type == "A"), *further)]
        return tuple(first + second for first in firsts for second in range(dmrs.length))

    @pydantic.model_validator(mode="after")
    def _built(self) -> "User":
        if self.transform_precoding:
            raise ValueError("transform_precoding (DFT-s-OFDM) is not supported")
        if self.carrier.cyclic_prefix != "normal":
            raise ValueError("cyclic_prefix = extended is not supported")
        return self

    @pydantic.model_validator(mode="after")
    def _harq(self) -> "User":
        if not (0 < len(self.rv_sequence) <= 16 and set(self.rv_sequence) <= {0, 1, 2, 3}):
            raise ValueError("rv_sequence must list up to 16 redundancy versions from 0 to 3")
        if self.harq_spacing_slots and len(self.rv_sequence) == 1:
            raise ValueError("harq_spacing_slots needs retransmissions; set rv_sequence = [0, 2, 3, 1]")
        return self

    @pydantic.model_validator(mode="after")
    def _time_allocation(self) -> "User":
        dmrs, allocation = self.dmrs, self.symbol_allocation
        if not (len(allocation) == 2 and 0 <= allocation[0] < sum(allocation) <= SLOT_SYMBOLS):
            raise ValueError("symbol_allocation must be [first symbol, count] within a slot of 14")
        start, count = allocation
        if dmrs.symbols is None and self.mapping_type == "A":
            if start != 0 or count < 4:
                raise ValueError("mapping_type A needs symbol_allocation = [0, 4 or more], or dmrs.symbols")
            if dmrs.additional_position == 3 and dmrs.type_a_position != 2:
                raise ValueError("dmrs.additional_position = 3 needs type_a_position = 2")
        elif dmrs.symbols is None and dmrs.length == 2 and count < 5:
            raise ValueError("dmrs.length = 2 needs a symbol_allocation of 5 or more")
        pilots = list(self.dmrs_symbols)
        if not 0 < len(pilots) == len(set(pilots) & set(self.symbols)):
            raise ValueError(
                f"the DMRS symbols {pilots} (dmrs.symbols) must be distinct, and within symbol_allocation"
            )
        if len(pilots) == count and dmrs.num_cdm_groups_without_data > dmrs.config_type:
            raise ValueError("symbol_allocation leaves no room for data")
        return self

    @pydantic.model_validator(mode="after")
    def _layers(self) -> "User":
        if (self.num_antenna_ports or self.num_layers) < self.num_layers:
            raise ValueError("num_antenna_ports cannot be fewer than num_layers")
        if len(self.ports) != self.num_layers:
            raise ValueError("dmrs.dmrs_port_set needs one port for each of num_layers")
        if not self.dmrs.dmrs_port_set and self.num_layers > 2 * self.dmrs.num_cdm_groups_without_data:
            raise ValueError(
                f"num_layers = {self.num_layers} needs more num_cdm_groups_without_data, or a dmrs_port_set"
            )
        return self


@dataclass(frozen=True)
class Pusch:
    common: dict[str, Any]  # the table without its users
    users: tuple[User, ...]

    def describe(self) -> dict[str, Any]:
        """Each user has only what differs, so an override of a common key still reaches it."""
        own = [_without(each.model_dump(mode="json", exclude_none=True), self.common) for each in self.users]
        return self.common | {"users": own}


def _without(table: dict[str, Any], common: dict[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in table.items() if value != common.get(key)}
    return {
        key: _without(value, common[key]) if isinstance(value, dict) else value for key, value in kept.items()
    }


def merged(table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Table by table."""
    result = dict(table)
    for key, value in unique_keys(changes.items()).items():
        old = result.get(key)
        result[key] = (
            merged(old if isinstance(old, Mapping) else {}, value) if isinstance(value, Mapping) else value
        )
    return result


def _attributes(config: Any, model: type[Options]) -> dict[str, Any]:
    table = {}
    for key, field in model.model_fields.items():
        if (value := getattr(config, key, None)) is not None:
            table[key] = (
                _attributes(value, type(field.default)) if isinstance(field.default, Options) else value
            )
    return table


def as_table(given: Any) -> dict[str, Any]:
    """A table, or Sionna's `PUSCHConfig` objects. Its `users` are then always a list of tables."""
    if not isinstance(given, Mapping):
        configs = list(given) if isinstance(given, list | tuple) else [given]
        if not configs or not all(hasattr(each, "dmrs") for each in configs):
            raise InputError(
                f"'pusch' must be a table or a list of Sionna's PUSCHConfig, not {shorten(given)}"
            )
        users = [_attributes(each, User) for each in configs]
        given = {
            key: value for key, value in users[0].items() if all(each.get(key) == value for each in users)
        }
        given["users"] = [{key: value for key, value in each.items() if key not in given} for each in users]
    table = merged({}, given)
    users = table.get("users") or [{}]
    if not isinstance(users, list | tuple) or not all(isinstance(each, Mapping) for each in users):
        raise InputError("pusch.users must be a list of tables: write [[pusch.users]] above each user's keys")
    return table | {"users": [merged({}, each) for each in users]}


def _refuse_what_is_not_built(table: Mapping[str, Any], where: str) -> None:
    for key, value in table.items():
        for what in (what for form, what in _NOT_BUILT.items() if re.search(form, fold(key))):
            raise InputError(f"{where}: '{key}': {what} is not supported")
        _refuse_what_is_not_built(value if isinstance(value, Mapping) else {}, where)


def require_shared_slot(user: User, others: Sequence[User], where: str) -> None:
    """Refuse a user whose pilots cannot be told from those of the `others` on its allocation."""
    for key in ("dmrs_symbols", "config_type", "length", "num_cdm_groups_without_data"):
        if len({getattr(each, key, None) or getattr(each.dmrs, key) for each in (user, *others)}) > 1:
            raise InputError(
                f"{where}: users that share a slot must have the same DMRS {key.removeprefix('dmrs_')}"
            )
    for number, other in enumerate(others, 1):
        same_sequence = (user.dmrs_id, user.dmrs.n_scid) == (other.dmrs_id, other.dmrs.n_scid)
        if same_sequence and set(user.ports) & set(other.ports):
            raise InputError(
                f"{where}: user {number} has the same DMRS port; give each its own dmrs.dmrs_port_set"
            )


def _common(
    defaults: dict[str, Any], users: list[tuple[Mapping[str, Any], dict[str, Any]]]
) -> dict[str, Any]:
    """Each key as a user holds it who does not override it. `users` are pairs: own keys, all values."""
    table = {}
    for key, default in defaults.items():
        if isinstance(default, dict):
            table[key] = _common(default, [(own.get(key, {}), whole[key]) for own, whole in users])
        else:
            table[key] = next((whole[key] for own, whole in users if key not in own), default)
    return {key: value for key, value in table.items() if value is not None}


def make_pusch(common: Mapping[str, Any], own: list[dict[str, Any]], where: str) -> Pusch:
    users = []
    for number, table in enumerate(own, 1):
        place = f"{where}, pusch" + f" user {number}" * (len(own) > 1)
        _refuse_what_is_not_built(whole := merged(common, table), place)
        users.append(user := validate(User, whole, place))
        for key in (key for key in _ALLOCATION if getattr(user, key) != getattr(users[0], key)):
            raise InputError(f"{place}: users share one allocation, so '{key}' belongs in [pusch]")
        require_shared_slot(user, users[:-1], place)
    free = [{key: value for key, value in table.items() if key not in _ALLOCATION} for table in own]
    values = [user.model_dump(mode="json") for user in users]
    return Pusch(_common(User().model_dump(mode="json"), list(zip(free, values, strict=True))), tuple(users))
