"""The transmitter against the standard's vectors and against Sionna, and what is refused."""

import csv
import functools
import io
import json
import zipfile

import numpy as np
import pytest
import scipy.io
from slots import coded_places, sent_grid, uplink
from support import REFERENCE, bench, needs_reference

import duidd
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.core.link.link import encoded
from duidd.core.link.uplink import mother_code
from duidd.core.nr.mcs import block_size, mcs_table
from duidd.core.nr.sequences import gold
from duidd.core.nr.transport import Payload, TransportBlock
from duidd.core.support.sionna_versions import import_sionna
from duidd.plugins.codes.nr import NrLdpc

VECTORS = REFERENCE / "pusch"
PRECODED = {"pusch.transform_precoding": True, "pusch.n_size_bwp": 4}


def coded(payload, length, bits, layers, rate, versions):
    build = functools.partial(mother_code, NrLdpc)
    block = TransportBlock(Payload(payload.size, rate), length, bits, layers, versions, build, whole=False)
    return encoded(block.code, block.segment(payload.reshape(1, -1))).ravel()[coded_places(block)]


@needs_reference
@pytest.mark.parametrize("path", sorted((VECTORS / "grids").glob("*.json")), ids=lambda path: path.stem)
def test_grids(path):
    config, vectors = json.loads(path.read_text()), np.load(path.with_suffix(".npz"))
    table = config["pusch"] | {"carrier": config["carrier"]}
    table["tb"] = {key: table["tb"][key] for key in ("mcs_index", "mcs_table")}
    grid = sent_grid(bench({"pusch": table}).link, [vectors["bits"][0].astype(np.uint8)])[0]
    if table["precoding"] == "codebook":  # the ports send one fixed mix of the layers, pilots and data alike
        layers, ports = (
            each.reshape(len(each), -1) for each in (np.moveaxis(grid, -1, 0), vectors["grid"].T)
        )
        precoder = np.linalg.lstsq(layers.T, ports.T)[0]
        assert np.abs(layers.T @ precoder - ports.T).max() < 1e-6 < np.abs(ports).max()
        return
    assert np.abs(grid.swapaxes(0, 1).squeeze() - vectors["grid"]).max() < 1e-6


@needs_reference
@pytest.mark.parametrize(
    "path", sorted((VECTORS / "transport_blocks").glob("*.npz")), ids=lambda path: path.stem
)
def test_transport_blocks(path):
    case = np.load(path)
    sizes = int(case["num_bits_per_symbol"]), int(case["num_layers"]), float(case["coderate"])
    bits = coded(case["u_ref"], case["c_ref"].size, *sizes, [0])
    assert np.array_equal(bits, case["c_ref_no_scr"])
    assert np.array_equal(
        bits ^ gold(int(case["n_rnti"]) * 2**15 + int(case["n_id"]), bits.size), case["c_ref"]
    )


@needs_reference
@pytest.mark.slow
def test_the_matlab_cases_in_every_redundancy_version():
    archive, rows = (
        zipfile.ZipFile(VECTORS / "ulsch/vectors.zip"),
        list(csv.DictReader((VECTORS / "ulsch/index.csv").read_text().splitlines())),
    )
    assert len(rows) == 134
    for row in rows:
        case, prbs = scipy.io.loadmat(io.BytesIO(archive.read(row["file"]))), int(row["prbs"])
        bits, layers, rate, length = (
            int(row["Qm"]),
            int(row["layers"]),
            float(row["R1024"]) / 1024,
            int(row["G"]),
        )
        assert block_size(length // (prbs * bits * layers), prbs, layers, bits, rate) == int(row["tbs"])
        found = coded(case["trblk_out"].ravel(), length, bits, layers, rate, case["rv_out"].ravel().tolist())
        expected = case["codeword_out"].squeeze()
        assert np.array_equal(found, expected if expected.shape == found.shape else expected.T), row["file"]


@pytest.mark.slow
def test_mcs_tables_sizes_and_dmrs_places_against_sionna():
    nr, generator, compared = import_sionna("phy.nr"), np.random.default_rng(0), 0
    for table in (1, 2, 3):
        entries = mcs_table(table)
        bits, rates = nr.utils.decode_mcs_index(np.arange(len(entries)), table, is_pusch=True)
        assert list(zip(bits.numpy(), rates.numpy(), strict=True)) == entries
    while compared < 150:
        config = nr.PUSCHConfig()
        config.mapping_type, config.n_size_bwp = generator.choice(["A", "B"]), int(generator.integers(1, 30))
        config.symbol_allocation = [0, int(generator.integers(5, 15))]
        config.dmrs.length, config.dmrs.config_type = map(int, generator.integers(1, 3, 2))
        config.dmrs.additional_position = int(generator.integers(4 // config.dmrs.length))
        config.tb.mcs_table, config.tb.mcs_index = int(generator.integers(1, 4)), int(generator.integers(28))
        link, compared = bench({"pusch": [config]}).link, compared + 1
        assert (list(link.shape.dmrs.symbols), link.payloads) == (
            config.dmrs_symbol_indices,
            [config.tb_size],
        )


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"pusch.transform_precoding": "true"}, r"2\^a·3\^b·5\^c resource blocks, not 132"),
        (PRECODED | {"pusch.num_layers": 2, "pusch.dmrs.dmrs_port_set": "0,1"}, "needs num_layers = 1"),
        (PRECODED | {"pusch.dmrs.config_type": 2}, "needs dmrs.config_type = 1"),
        (PRECODED | {"pusch.dmrs.num_cdm_groups_without_data": 1}, "DMRS symbols without data"),
        (PRECODED | {"pusch.dmrs.n_id": 1008}, "n_id up to 1,007"),
        (PRECODED | {"pusch.tb.mcs_index": 28}, "0 to 27 in mcs_table 1 with transform_precoding"),
        ({"pusch.dmrs.group_hopping": True, "pusch.dmrs.sequence_hopping": "enabled"}, "exclude each other"),
        ({"pusch.frequency_hopping": True}, "frequency hopping"),
        ({"pusch.tb.x_overhead": 5}, "0, 6, 12 or 18"),
        ({"pusch.uci.csi2_bits": 9}, "needs csi1_bits"),
        (
            {"pusch.n_size_bwp": 1, "pusch.uci": {"ack_bits": 3, "csi1_bits": 500}},
            "no room for its transport block",
        ),
        ({"pusch.ptrs.density": 2}, "PT-RS"),
        ({"pusch.num_antenna_ports": 1, "pusch.num_layers": 2}, "fewer than num_layers"),
        ({"pusch.tb.mcs_table": 2, "pusch.tb.mcs_index": 28}, "mcs_index"),
        ({"pusch.dmrs.num_cdm_groups_without_data": 1}, "dmrs_port_set"),
        ({"pusch.symbol_allocation": "[1, 13]"}, "dmrs.symbols"),
        ({"pusch.users.2.dmrs.dmrs_port_set": 0}, "same DMRS port"),
        ({"pusch.users.2.n_size_bwp": 5}, "one allocation"),
        ({"pusch.users.3.n_rnti": 5}, "from 1 to 2"),
        ({"pusch.carrier.slot_number": 20}, "below 20"),
        ({"pusch.carrier.subcarrier_spacing": 15}, "subcarrier_spacing_hz is 30000"),
        ({"pusch.rv_sequence": "0,4"}, "rv_sequence"),
        ({"users": 2}, "'users' follows from"),
        ({"code.rate": 0.5}, "'code.rate' follows from"),
        ({"n_size_bwp": 4}, "pusch.n_size_bwp"),
    ],
)
def test_refusals(changes, named):
    with pytest.raises(duidd.InputError, match=named):
        duidd.cost("pusch-4x2", "lmmse ldpc", overrides=changes)


def test_a_scenario_reads_its_own_description_and_takes_overrides():
    described = uplink("mixed").scenario.describe()
    assert bench(json.loads(json.dumps(described))).scenario.describe() == described
    changed = bench("pusch-4x2", **{"pusch.tb.mcs_index": "5", "channel.doppler_hz": "70"})
    assert (changed.link.shape.bits_per_symbol, changed.link.channels[1].options.doppler_hz) == (2, (70, 70))
    assert [each.name for each in bench("pusch-4x2", channel="rayleigh").link.channels] == ["rayleigh"]


def test_the_snr_is_a_users_energy_over_its_layers():
    link = uplink("mixed").link
    samples = link.draw(0, Purpose.TUNE, 0, 1500, 7.0)
    energy = np.mean(np.abs(samples.truth.h) ** 2, axis=(0, 1, 2, 3))
    assert [energy[:2].sum(), energy[2]] / samples.n0[0] == pytest.approx([10**0.7, 10**0.4], rel=0.05)


def test_tdl_has_the_standards_delay_spread_and_jakes_correlation():
    table = {"name": "tdl", "model": "C300", "doppler_hz": 700}
    h = bench({"pusch": {}, "channel": table}).link.channel.draw(FrameRandom(0, Purpose.TUNE, 0, 1000))
    assert np.mean(h[:, :, :, 13] * h[:, :, :, 0].conj()) == pytest.approx(
        scipy.special.j0(2 * np.pi * 700 * 13 / 28e3), abs=0.02
    )
    neighbours = abs(np.mean(h[..., 1:] * h[..., :-1].conj())) / np.mean(abs(h) ** 2)
    assert np.sqrt(2 - 2 * neighbours) / (2 * np.pi * 30e3) == pytest.approx(300e-9, rel=0.05)
