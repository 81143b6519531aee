"""The formats of recordings."""

import functools
import json
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core import Grids, RecordingFormat, Request, TimeSamples
from duidd.plugins.formats import logs
from duidd.plugins.formats.files import arrays, data_lake, oai, raw, sigmf, srsran, tables

_EXAMPLE = np.arange(14 * 12, dtype=np.complex64)  # one resource block of one slot


class Raw(RecordingFormat):
    """Time samples with interleaved antennas, or a file for each. It takes what no other format does."""

    name = "raw"
    takes = ("datatype",)

    def recognises(self, path: Path) -> bool:
        return True

    def open(self) -> TimeSamples:
        return raw.side_by_side(self.request, functools.partial(raw.open_raw, self.request))

    @classmethod
    def example(cls, folder: Path) -> Request:
        _EXAMPLE.tofile(path := folder / "site.cf32")
        return Request((path,), antennas=2)


class SrsranDump(RecordingFormat):
    """The grids of `phy_rx_symbols_filename` in srsRAN and OCUDU. The grants must be that run's log."""

    name = "srsran_dump"
    takes = ("radios",)

    def recognises(self, path: Path) -> bool:
        log, is_alone = self.request.log, len(self.request.paths) == 1 and not self.request.sample_rate
        return bool(log and is_alone and logs.SrsranLog(log).recognises() and srsran.has_dumps(log))

    def open(self) -> Grids:
        return srsran.GridDump(self.request)

    @classmethod
    def example(cls, folder: Path) -> Request:
        _EXAMPLE.tofile(path := folder / "iq.bin")
        return Request((path,), log=logs.SrsranLog.example(folder), resource_blocks=1)


class Arrays(RecordingFormat):
    """Resource grids or time samples in .npz, .npy, .mat or HDF5 files, or in a dictionary."""

    name = "arrays"

    def recognises(self, path: Path) -> bool:
        return self.request.arrays is not None or path.suffix.lower() in (
            ".npz",
            ".npy",
            ".mat",
            ".h5",
            ".hdf5",
        )

    def open(self) -> TimeSamples | Grids:
        return arrays.open_arrays(self.request)

    @classmethod
    def example(cls, folder: Path) -> Request:
        np.save(path := folder / "site.npy", _EXAMPLE.reshape(14, 12))
        return Request((path,), antennas=1, resource_blocks=1)


class Sigmf(RecordingFormat):
    """SigMF's time samples, as a pair of files, an archive or a collection."""

    name = "sigmf"
    takes = ("datatype",)

    def recognises(self, path: Path) -> bool:
        return sigmf.is_sigmf(path)

    def open(self) -> TimeSamples:
        return raw.side_by_side(self.request, functools.partial(sigmf.open_sigmf, self.request))

    @classmethod
    def example(cls, folder: Path) -> Request:
        return _sigmf_example(folder, {})


class OaiRecords(RecordingFormat):
    """The slots that OpenAirInterface's data recorder writes as SigMF: files, collections or their folder."""

    name = "oai"

    def recognises(self, path: Path) -> bool:
        return (path.is_dir() or sigmf.is_sigmf(path)) and oai.holds_grids(path)

    def open(self) -> Grids:
        return oai.Records(self.request)

    @classmethod
    def example(cls, folder: Path) -> Request:
        scheme = {"serialization:scheme": ["subcarriers", "ofdm_symbols"], "serialization:counts": [12, 14]}
        return _sigmf_example(folder, scheme)


class DataLakeFronthaul(RecordingFormat):
    """The table `fh` of NVIDIA's Aerial Data Lake, as a Parquet file."""

    name = "data_lake_fh"
    takes = ("radios",)

    def recognises(self, path: Path) -> bool:
        return tables.is_parquet(path)

    def open(self) -> Grids:
        return data_lake.Fronthaul(self.request)

    @classmethod
    def example(cls, folder: Path) -> Request:
        import pyarrow.parquet

        row = {
            "SFN": [391],
            "Slot": [4],
            "fhData": [_EXAMPLE.view(np.float32).astype(np.float16).view(np.int16)],
        }
        pyarrow.parquet.write_table(pyarrow.table(row), path := folder / "fh.parquet")
        return Request((path,))


def _sigmf_example(folder: Path, capture: dict[str, Any]) -> Request:
    _EXAMPLE.tofile(folder / "site.sigmf-data")
    path = folder / "site.sigmf-meta"
    path.write_text(json.dumps({"global": {"core:datatype": "cf32_le"}, "captures": [capture]}))
    return Request((path,))
