"""What a log's columns mean: by this manual's names, and by those of SCF FAPI and of srsRAN."""

import difflib
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from duidd.core.nr.config import User
from duidd.core.nr.control import BETA_ACK, BETA_CSI, SCALING
from duidd.core.scenario.scenario import flatten
from duidd.core.support.errors import InputError, unknown
from duidd.core.support.files.numbers import read_list, read_number
from duidd.core.support.files.text import fold

Cells = dict[str, Any]
Reader = Callable[[str], Cells]  # from a cell's text to the keys that it states. It raises ValueError.

_NOT_A_GRANTS = ("carrier.", "rv_sequence", "harq_spacing_slots")
_USER_KEYS = [key for key in flatten(User().model_dump()) if not key.startswith(_NOT_A_GRANTS)]
_SHORT = {key.rpartition(".")[2]: key for key in _USER_KEYS if not key.endswith("n_id")}
_SHORT |= {"rnti": "n_rnti", "mcs": "tb.mcs_index"}
_TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_NOT_STORED = ("-1", "-1.0", "na", "n/a", "nan", "none", "null", "nullopt", "\\n")
_MODULATIONS = {"pi2bpsk": 1, "bpsk": 1, "qpsk": 2, "4qam": 2}
_MODULATIONS |= {form.format(2**bits): bits for bits in (4, 6, 8) for form in ("{}qam", "qam{}")}
_PAYLOADS = ("payload", "pdudata")
_LOWEST_TENTHS = (300, 400, 500, 640, 780, 990)  # FAPI's rates below 1,024, which no table has in 1,024ths


def _whole(text: str, most: int, least: int = 0) -> int:
    if not least <= (number := read_number(_TRUTH.get(text.lower(), text), whole=True)) <= most:
        raise ValueError(f"it must be from {least} to {most:,}")
    return int(number)


def _number(key: str, most: int, plus: int = 0) -> Reader:
    return lambda text: {key: _whole(text, most) + plus}


def _choice(key: str, values: Any) -> Reader:
    """By its index."""
    return lambda text: {key: values[_whole(text, len(values) - 1)]}


def _as_it_is(key: str) -> Reader:
    return lambda text: {key: _TRUTH.get(text.lower(), text.strip("{}"))}


def _unless_zero(*keys: str) -> Reader:
    """srsRAN gives 0 for what a grant does not use."""
    return lambda text: {key: each for key, each in zip(keys, read_list(text, False), strict=True) if each}


def _range(start: str, count: str) -> Reader:
    def read(text: str) -> Cells:
        if not (ends := re.fullmatch(r"\[ *(\d+) *(?:[,;]|\.\.) *(\d+) *[)[]", text)):
            raise ValueError("a range such as [3, 6) is needed")
        return {start: int(ends[1]), count: int(ends[2]) - int(ends[1])}

    return read


def _refused_if(value: int, what: str) -> Reader:
    return lambda text: {"left_out": f"{what} is not supported"} if _whole(text, 1) == value else {}


def _set_bits(text: str, count: int) -> tuple[int, ...]:
    return tuple(bit for bit in range(count) if _whole(text, 2**count - 1) >> bit & 1)


def _symbols(text: str) -> Cells:
    """A list; or a digit for each symbol, of which a spreadsheet drops the first zeros."""
    if re.fullmatch("[01]{3,14}", text):
        return {"dmrs.symbols": tuple(np.flatnonzero([int(each) for each in text.zfill(14)]).tolist())}
    return {"dmrs.symbols": tuple(read_list(text.strip("{}"), whole=True))}


def _symbol_mask(text: str) -> Cells:
    is_number = re.fullmatch(r"(?![01]{3,}$)\d+|0[xb]\w+", text)
    return {"dmrs.symbols": _set_bits(text, 14)} if is_number else _symbols(text)


def _modulation(text: str) -> Cells:
    word = re.sub(r"[\W_]", "", text.lower().removesuffix(".0").replace("π", "pi"))
    if not (bits := _MODULATIONS.get(word) or {str(each): each for each in (1, 2, 4, 6, 8)}.get(word)):
        raise ValueError("a name such as 16QAM, or its bits a symbol, is needed")
    return {"modulation": bits}


def _code_rate(text: str) -> Cells:
    """As it is, in 1,024ths, or in FAPI's tenths of those. A retransmission may have 0."""
    rate = read_number(text, whole=False)
    rate /= 10240 if rate > 1024 or rate in _LOWEST_TENTHS else 1024 if rate > 1 else 1
    if not 0 <= rate < 1:
        raise ValueError("a code rate is needed")
    return {"code_rate": rate} if rate else {}


def _fapi_table(text: str) -> Cells:
    """The last two are those of transform precoding."""
    table = _choice("tb.mcs_table", (1, 2, 3, 1, 3))(text)
    return table | {"transform_precoding": True} if _whole(text, 4) > 2 else table


def _parts(text: str) -> Cells:
    """FAPI's pduBitmap."""
    parts = _set_bits(text, 16)
    if 0 not in parts or 2 in parts:
        return {"left_out": "PT-RS is not supported" if 0 in parts else "they carry no transport block"}
    return {"has_uci": 1 in parts}


def _bitmap(text: str) -> Cells:
    """FAPI's rbBitmap: the first byte's lowest bit is the first resource block."""
    used = np.flatnonzero(np.unpackbits(np.array(read_list(text, True)).astype(np.uint8), bitorder="little"))
    return {"bitmap": tuple(used.tolist())} if len(used) else {}


def _dc(text: str) -> Cells:
    """From 3,300 on, FAPI says that there is none."""
    place = _whole(text.removeprefix("optional").strip("()"), 2**16)
    return {"dc_subcarrier": place} if place < 3300 else {}


def _crc(text: str) -> Cells:
    words = {"ok": True, "pass": True, "true": True, "ko": False, "nok": False, "fail": False, "false": False}
    if text.lower() in words:
        return {"crc_ok": words[text.lower()]}
    return {"note": "their CRC result is no word such as OK; name such a column crc_ok or crc_fail"}


def _seconds(text: str) -> Cells:
    """Or a date and time, or nanoseconds since 1970."""
    if re.match(r"\d{4}-", text):
        time = np.datetime64(re.sub(r"(Z|\+[\d:]+)$", "", text))
        return {"seconds": (time - np.datetime64(0, "s")) / np.timedelta64(1, "s")}
    return {"seconds": number / 1e9 if (number := read_number(text, False, "s")) > 1e14 else number}


def _payload(text: str) -> Cells:
    try:
        is_list = text[0] in "[{"
        return {
            "payload": bytes(read_list(text.strip("{}"), True))
            if is_list
            else bytes.fromhex(text.removeprefix("0x"))
        }
    except ValueError:
        return {"note": "their payload is neither hexadecimal nor a list of bytes, and is passed over"}


_OWN: dict[str, Reader] = {key: _as_it_is(key) for key in (*_USER_KEYS, "slot")} | {
    "n_rnti": _number("n_rnti", 65535),
    "dmrs.symbols": _symbols,
    "rv": _number("rv", 3),
    "harq_process": _number("harq_process", 1023),
    "new_data": _number("new_data", 1),
}
# By names in lower case with nothing between their words.
_OTHERS: dict[str, Reader] = {
    "sfn frame framenumber": _number("frame", 10**8),
    "slotnumber slotindex slotidx sfnslot frameslot": _OWN["slot"],
    "times tstains": _seconds,
    "cell cellid ncellid pci physcellid": _number("cell", 2**36),
    "subcarrierspacing": lambda text: {
        "spacing_khz": 15 * 2**mu if (mu := _whole(text, 960_000)) < 7 else mu
    },
    "hid harq harqid harqpid harqprocessid harqprocessnumber": _OWN["harq_process"],
    "rvindex rvid rvidx redundancyversion": _OWN["rv"],
    "newdata": _OWN["new_data"],
    "ndi newdataindicator": _number("ndi", 1),
    "rbstart startrb prbstart startprb": _number("rb_start", 2473),
    "rbsize nprb numprb nofprb nrb numrb": _OWN["n_size_bwp"],
    "prb": _range("rb_start", "n_size_bwp"),
    "rbbitmap": _bitmap,
    "resourcealloc": _number("allocation_type", 1),
    "bwpstart": _number("bwp_start", 2473),
    "bwpsize": _number("bwp_size", 275),
    "bwp": _range("bwp_start", "bwp_size"),
    "startsymbolindex startsymbol symstart": _number("first_symbol", 13),
    "nrofsymbols numsymbols nofsymbols nsym": _number("symbol_count", 14),
    "symb": _range("first_symbol", "symbol_count"),
    "nroflayers noflayers numlayers layers": _OWN["num_layers"],
    "mcsindex": _OWN["tb.mcs_index"],
    "mcstable": _fapi_table,
    "modulation mod qammodorder qm": _modulation,
    "coderate targetcoderate tcr": _code_rate,
    "tbbits": _number("tb_bits", 2**24),
    "tbbytes tbsize": lambda text: {"tb_bits": 8 * _whole(text, 2**21)},
    "tbs": _number("tbs", 2**24),
    "tbsizelbrmbytes": lambda text: {"tb.tbs_lbrm": 8 * size} if (size := _whole(text, 2**32)) else {},
    "transformprecoding": _choice("transform_precoding", (True, False)),
    "datascramblingid nid": _OWN["tb.n_id"],
    "uldmrsscramblingid nscrid": _OWN["dmrs.n_id"],
    "puschidentity": _number("pusch_identity", 65535),
    "nrsid": lambda text: {"pusch_identity": _whole(text, 1007), "transform_precoding": True},
    "scid nscid": _OWN["dmrs.n_scid"],
    "uldmrssymbpos": lambda text: {"dmrs.symbols": _set_bits(text, 14)},
    "dmrsmask": _symbol_mask,
    "dmrsports": lambda text: {"dmrs.dmrs_port_set": _set_bits(text, 12) or (0,)},
    "dmrsconfigtype": _number("dmrs.config_type", 1, plus=1),
    "dmrstype": _OWN["dmrs.config_type"],
    "numdmrscdmgrpsnodata ncdmgwd": _OWN["dmrs.num_cdm_groups_without_data"],
    "txdirectcurrentlocation dcposition": _dc,
    "harqackbitlength oack": _OWN["uci.ack_bits"],
    "csipart1bitlength ocsi1": _OWN["uci.csi1_bits"],
    "csipart2bitlength ocsi2": _OWN["uci.csi2_bits"],
    "alphascaling": _choice("uci.scaling", SCALING),
    "betaoffsetharqack": _choice("uci.beta_ack", BETA_ACK),
    "betaoffsetcsi1": _choice("uci.beta_csi1", BETA_CSI),
    "betaoffsetcsi2": _choice("uci.beta_csi2", BETA_CSI),
    "alpha": _unless_zero("uci.scaling"),
    "betas": _unless_zero("uci.beta_ack", "uci.beta_csi1", "uci.beta_csi2"),
    "pdubitmap": _parts,
    "frequencyhopping": _refused_if(1, "frequency hopping"),
    "cyclicprefix": _refused_if(1, "the extended prefix"),
    "cp": lambda text: _refused_if(1, "the extended prefix")(str(int(text.lower() == "extended"))),
    "crc": _crc,
    "crcok": _choice("crc_ok", (False, True)),
    "crcfail tbcrcfail tbcrcstatus": _choice("crc_ok", (True, False)),
    " ".join(_PAYLOADS): _payload,
}
_OTHERS = {name: reader for names, reader in _OTHERS.items() for name in names.split()}
# In a table with these, FAPI's names are written with underscores, and two of them look like this manual's.
_FAPI_WITH_UNDERSCORES = {"ul_dmrs_symb_pos", "nr_of_symbols", "qam_mod_order"}
_LOOKALIKES = ("mcs_table", "transform_precoding")


class Header(NamedTuple):
    readers: Mapping[str, Reader]  # by the column's name, this manual's last so that they count
    payloads: list[str]  # those among them whose cells need not be text
    passed_over: list[str]
    is_foreign: bool  # some column has a base station's name


def _stored(reader: Reader) -> Reader:
    return lambda text: {} if text.lower() in _NOT_STORED else reader(text)


@functools.lru_cache(maxsize=64)
def header_of(names: tuple[str, ...], where: str) -> Header:
    """A name that is nearly one of a user's keys is taken for a slip, and refused."""
    folded = {name: re.sub(r"\s+", "_", fold(name)) for name in names}
    own, others, passed_over = dict[str, str](), dict[str, Reader](), list[str]()
    is_fapis = not _FAPI_WITH_UNDERSCORES.isdisjoint(folded.values())
    for name, word in folded.items():
        key = _SHORT.get(key := word.removeprefix("pusch."), key)
        word = "tbs" if word == "tb_size" and not is_fapis else word  # in bits for Sionna
        if key in _OWN and not (is_fapis and word in _LOOKALIKES):
            if own.setdefault(key, name) != name:
                raise InputError(f"{where}: the header names the column '{key}' twice")
        elif reader := _OTHERS.get(re.sub(r"[\W_]", "", word)):
            others[name] = _stored(reader)
        else:
            passed_over.append(name)
    free = [name for name in (*_OWN, *_SHORT) if _SHORT.get(name, name) not in own]
    for name, word in ((name, folded[name].removeprefix("pusch.")) for name in passed_over):
        is_in_our_tables = word.startswith(("tb.", "dmrs.", "uci.", *_NOT_A_GRANTS))
        if is_in_our_tables or (not others and difflib.get_close_matches(word[:100], free, 1, 0.87)):
            raise InputError(f"{where}, in the header: {unknown('column', name, _OWN)}")
    readers = others | {name: _OWN[key] for key, name in own.items()}
    remembering = {name: functools.lru_cache(maxsize=256)(reader) for name, reader in readers.items()}
    payloads = [name for name in others if re.sub(r"[\W_]", "", folded[name]) in _PAYLOADS]
    return Header(remembering, payloads, passed_over, bool(others))
