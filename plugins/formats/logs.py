"""The formats of logs."""

from collections.abc import Iterable
from pathlib import Path

from duidd.core import LogFormat, LogRow
from duidd.plugins.formats.files import data_lake, srsran, tables


class Table(LogFormat):
    """A table as text or as a Parquet file, with a row for each block. It takes what no other format does."""

    name = "table"

    def recognises(self) -> bool:
        return True

    def rows(self) -> Iterable[LogRow]:
        if tables.is_parquet(self.path):
            return tables.parquet_rows(self.path, large=("payload", "pduData", "fhData"))
        return tables.text_rows(self.path)

    @classmethod
    def example(cls, folder: Path) -> Path:
        (path := folder / "grants.csv").write_text("slot,n_rnti\n0,17921\n")
        return path


class DataLakeFapi(Table):
    """The table `fapi` of NVIDIA's Aerial Data Lake."""

    name = "data_lake_fapi"

    def recognises(self) -> bool:
        first = next(iter(super().rows()), LogRow(0, {}))
        return any(name in first.cells for name in data_lake.OWN_COLUMNS)

    def rows(self) -> Iterable[LogRow]:
        return data_lake.as_fapi(super().rows)

    @classmethod
    def example(cls, folder: Path) -> Path:
        (path := folder / "fapi.csv").write_text("SFN,Slot,rnti,tbCrcFail\n391,4,17921,0\n")
        return path


class SrsranLog(LogFormat):
    """The log of srsRAN's or OCUDU's base station. With `phy_level: debug` it states the whole cell."""

    name = "srsran_log"

    def recognises(self) -> bool:
        return bool(srsran.ENTRY.search(tables.beginning(self.path).decode(errors="replace")))

    def rows(self) -> Iterable[LogRow]:
        return srsran.pusch_rows(self.path)

    @classmethod
    def example(cls, folder: Path) -> Path:
        entries = (
            "RX_SYMBOL: sector=0 offset=0 size=168",
            "PUSCH: rnti=0x4601 prb=[0, 1) mod=QPSK rv=0 tbs=11",
        )
        path = folder / "gnb.log"
        path.write_text(
            "".join(f"2026-01-01T00:00:00.0 [PHY     ] [I] [  690.7] {each}\n" for each in entries)
        )
        return path
