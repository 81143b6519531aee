"""A scenario's `[pusch]` table. Its keys are the attribute names of Sionna's `PUSCHConfig`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pydantic
from pydantic import Field

from duidd.core.interfaces.shape import SLOT_SYMBOLS
from duidd.core.nr.low_papr import GROUPS
from duidd.core.nr.mcs import mcs_table
from duidd.core.nr.tables import Carrier, Dmrs, Tb, Uci, on_or_off, reading, rrc_name
from duidd.core.support.errors import InputError, shorten
from duidd.core.support.files.numbers import read_number
from duidd.core.support.files.text import fold, unique_keys
from duidd.core.support.options import Options, validate
from duidd.core.support.progress import log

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
_NOT_BUILT = {
    r"ptrs|pt_rs": "PT-RS",
    r"^(?!group|sequence).*hopping": "frequency hopping",
}
_FOR_PRECODING = (("dmrs", "group_hopping"), ("dmrs", "sequence_hopping"), ("tb", "pi2bpsk"))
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


def in_khz(value: Any) -> Any:
    """No spacing is 15,000 kHz, so such a number is in Hz."""
    number = read_number(rrc_name(r"(?:khz|scs)(\d+)(?:khz)?")(value), False, "kHz")
    return number / 1e3 if number >= 15e3 else number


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
    dc_subcarrier: int | None = Field(None, ge=0, lt=12 * 275)  # from the carrier's first subcarrier
    dmrs: Dmrs = Dmrs()
    tb: Tb = Tb()
    uci: Uci = Uci()

    _mapping = reading("mapping_type", rrc_name(r"type([ab])"))
    _symbols = reading("symbol_allocation", _start_and_count)
    _precoding = reading("precoding", rrc_name(r"(noncodebook)"))
    _transform = reading("transform_precoding", on_or_off)

    __slots__ = ("_hash",)  # which no copy inherits

    def __hash__(self) -> int:
        """Worked out once, since each slot of a recording looks up its link by its users."""
        try:
            return int(object.__getattribute__(self, "_hash"))
        except AttributeError:
            object.__setattr__(self, "_hash", found := hash(tuple(vars(self).values())))
            return found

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
    def mcs_rows(self) -> list[tuple[int, float]]:
        """The bits a symbol and the code rate of each index of its MCS table."""
        return mcs_table(self.tb.mcs_table, self.transform_precoding, self.tb.pi2bpsk)

    @property
    def mcs(self) -> tuple[int, float]:
        """Its bits a symbol, of which π/2-BPSK has 1, and its code rate."""
        return self.mcs_rows[self.tb.mcs_index]

    @property
    def data_elements(self) -> int:
        """Of one resource block."""
        reserved = 12 // (self.dmrs.config_type + 1) * self.dmrs.num_cdm_groups_without_data
        return 12 * len(self.symbols) - reserved * len(self.dmrs_symbols)

    @property
    def dmrs_id(self) -> int:
        return (self.dmrs.n_id * 2)[self.dmrs.n_scid] if self.dmrs.n_id else self.carrier.n_cell_id

    @property
    def dmrs_sequence(self) -> tuple[int, int | str]:
        """Its identity; and `n_scid` for a Gold sequence, or what hops in a low-PAPR one."""
        if not self.transform_precoding:
            return self.dmrs_id, self.dmrs.n_scid
        if self.dmrs.group_hopping or self.dmrs.sequence_hopping:
            return self.dmrs_id, "group" if self.dmrs.group_hopping else "sequence"
        return self.dmrs_id % GROUPS, "neither"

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
        if self.data_elements <= self.tb.x_overhead:
            beyond = " beyond tb.x_overhead" * (self.tb.x_overhead > 0)
            raise ValueError(f"symbol_allocation leaves no room for data{beyond}")
        return self

    @pydantic.model_validator(mode="after")
    def _listed_mcs(self) -> "User":
        if self.tb.mcs_index > (last := len(self.mcs_rows) - 1):
            table = f"{self.tb.mcs_table}" + " with transform_precoding" * self.transform_precoding
            raise ValueError(f"tb.mcs_index must be from 0 to {last} in mcs_table {table}")
        return self

    @pydantic.model_validator(mode="after")
    def _precodable(self) -> "User":
        """TS 38.211 §6.3.1.4 and §6.4.1.1, and TS 38.214 §6.2.2."""
        if not self.transform_precoding:
            return self
        needs = {
            "num_layers = 1": self.num_layers == 1,
            f"an n_size_bwp of 2^a·3^b·5^c resource blocks, not {self.prbs}": 30**8 % self.prbs == 0,
            "dmrs.config_type = 1": self.dmrs.config_type == 1,
            "DMRS symbols without data: num_cdm_groups_without_data = 2": (
                self.dmrs.num_cdm_groups_without_data == 2
            ),
            "dmrs.n_scid = 0": self.dmrs.n_scid == 0,
            "a dmrs.n_id up to 1,007": self.dmrs_id <= 1007,
        }
        for need in (need for need, is_met in needs.items() if not is_met):
            raise ValueError(f"transform_precoding needs {need}")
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
        # Stored scenarios leave these out at their defaults, and are compared with this.
        unstated = {"uci": Uci().model_dump(), "dmrs": {}, "tb": {"x_overhead": 0}}
        for table, key in _FOR_PRECODING:
            unstated[table][key] = False
        return _without(self.common, unstated) | {"users": own}


def _without(table: dict[str, Any], common: dict[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in table.items() if value != common.get(key)}
    return {
        key: _without(value, common.get(key, {})) if isinstance(value, dict) else value
        for key, value in kept.items()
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
    for other in others:
        if user.dmrs_sequence == other.dmrs_sequence and (shared := set(user.ports) & set(other.ports)):
            raise InputError(
                f"{where}: two users have the same DMRS port {min(shared)}; give each its own "
                "dmrs.dmrs_port_set"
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
    for part, key in () if any(user.transform_precoding for user in users) else _FOR_PRECODING:
        if any(each[part][key] for each in values):
            log.warning("%s: pusch.%s.%s has an effect only with transform_precoding", where, part, key)
    return Pusch(_common(User().model_dump(mode="json"), list(zip(free, values, strict=True))), tuple(users))
