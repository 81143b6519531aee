"""The tables among a user's keys: `carrier`, `dmrs`, `tb` and `uci`. They also read RRC's names of values."""

import re
from collections.abc import Callable
from typing import Any, Literal

import pydantic
from pydantic import Field

from duidd.core.support.files.numbers import read_list
from duidd.core.support.files.text import fold
from duidd.core.support.options import Options

_MCS_TABLES = {"qam64": 1, "64qam": 1, "qam256": 2, "256qam": 2, "qam64lowse": 3, "64qamlowse": 3}
_LONGEST_CONTROL = 1706  # bits of one part (TS 38.212 §5.2.1)


def reading(key: str, read: Callable[[Any], Any]) -> Any:
    """A validator that has the key's value before it is read as a number."""
    return pydantic.field_validator(key, mode="before")(read)


def rrc_name(form: str, **names: float) -> Callable[[Any], Any]:
    """Reads the names that TS 38.331 gives to values. `form` has the value in its group."""

    def read(value: Any) -> Any:
        word = re.sub(r"[_\s]", "", fold(value)) if isinstance(value, str) else ""
        found = re.fullmatch(form, word)
        return found[1] if found else names.get(word, value)

    return read


on_or_off = rrc_name(r"(?!)", enabled=1, disabled=0)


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
    group_hopping: bool = False  # these two are for transform precoding
    sequence_hopping: bool = False

    _type = reading("config_type", rrc_name(r"type(\d)"))
    _first = reading("type_a_position", rrc_name(r"pos(\d)"))
    _further = reading("additional_position", rrc_name(r"pos(\d)"))
    _length = reading("length", rrc_name(r"len(\d)", single=1, double=2))
    _ports = reading("dmrs_port_set", _first_is_1000)
    _group = reading("group_hopping", on_or_off)
    _sequence = reading("sequence_hopping", on_or_off)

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
        if self.group_hopping and self.sequence_hopping:
            raise ValueError("group_hopping and sequence_hopping exclude each other")
        return self


class Tb(Options):
    mcs_index: int = Field(14, ge=0)
    mcs_table: int = Field(1, ge=1, le=3)
    n_id: int | None = Field(None, ge=0, le=1023)
    channel_type: Literal["PUSCH"] = "PUSCH"
    lbrm_layers: int | None = Field(None, ge=1, le=4)  # limited-buffer rate matching, for so many layers
    tbs_lbrm: int | None = Field(None, ge=24)  # or with TS 38.212's TBS_LBRM stated outright, in bits
    x_overhead: int = 0  # elements of a resource block that do not count for the block's size
    pi2bpsk: bool = False  # RRC's tp-pi2BPSK: under transform precoding, the lowest indices send π/2-BPSK

    _table = reading("mcs_table", rrc_name(r"table(\d)", **_MCS_TABLES))
    _overhead = reading("x_overhead", rrc_name(r"xoh(\d+)"))
    _bpsk = reading("pi2bpsk", on_or_off)

    @pydantic.model_validator(mode="after")
    def _allowed(self) -> "Tb":
        if self.x_overhead not in (0, 6, 12, 18):
            raise ValueError("x_overhead must be 0, 6, 12 or 18")
        if self.lbrm_layers and self.tbs_lbrm:
            raise ValueError("give 'lbrm_layers' or 'tbs_lbrm', not both")
        return self


class Uci(Options):
    """Control information: HARQ-ACK and the two parts of the CSI. The offsets have RRC's defaults."""

    ack_bits: int = Field(0, ge=0, le=_LONGEST_CONTROL)
    csi1_bits: int = Field(0, ge=0, le=_LONGEST_CONTROL)
    csi2_bits: int = Field(0, ge=0, le=_LONGEST_CONTROL)
    beta_ack: float = Field(20, gt=0, le=126)
    beta_csi1: float = Field(6.25, gt=0, le=20)
    beta_csi2: float = Field(6.25, gt=0, le=20)
    scaling: float = Field(1, gt=0, le=1)

    _scaling = reading("scaling", rrc_name(r"f(1)", f0p5=0.5, f0p65=0.65, f0p8=0.8))

    @pydantic.model_validator(mode="after")
    def _in_order(self) -> "Uci":
        if self.csi2_bits and not self.csi1_bits:
            raise ValueError(
                "csi2_bits needs csi1_bits, since the first part of a report announces the second"
            )
        return self
