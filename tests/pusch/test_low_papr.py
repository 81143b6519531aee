"""The DMRS and the MCS tables of transform precoding."""

import io
import itertools
import zipfile

import numpy as np
import pytest
import scipy.io
from support import REFERENCE, needs_reference

from duidd.core.nr.config import User
from duidd.core.nr.dmrs import DmrsLayout
from duidd.core.nr.low_papr import base_sequence
from duidd.core.nr.mcs import mcs_table
from duidd.core.nr.sequences import gold
from duidd.core.support.sionna_versions import import_sionna


@needs_reference
def test_the_matlab_sequences():
    archive = zipfile.ZipFile(REFERENCE / "pusch/control/low_papr.zip")
    assert len(archive.namelist()) == 10
    for name in archive.namelist():
        case = scipy.io.loadmat(io.BytesIO(archive.read(name)))
        length, group, number, shift = (case[key].item() for key in ("Msc", "u", "v", "alpha"))
        found = base_sequence(length, group, number) * np.exp(1j * shift * np.arange(length))
        assert np.abs(found - case["seq"].ravel()).max() < 1e-9, name


@pytest.mark.parametrize("length", [6, 12, 18, 24, 30, 36, 72, 1620])
def test_all_groups_differ_and_have_a_low_peak(length):
    """The tables were chosen for it, so a wrong phase would most likely show."""
    sequences = np.array([base_sequence(length, group, 0) for group in range(30)])
    peaks_db = 10 * np.log10((np.abs(np.fft.fft(sequences, 16 * length)) ** 2).max(axis=1) / length)
    assert np.allclose(np.abs(sequences), 1)
    assert peaks_db.max() < (3.8 if length == 6 else 2.9 if length < 30 else 6.5)
    assert (np.abs(sequences @ sequences.conj().T) - length * np.eye(30)).max() < 0.95 * length


@pytest.mark.parametrize("hopping", ["group_hopping", "sequence_hopping"])
@pytest.mark.parametrize("prbs", [10, 12])
def test_hopping_follows_the_slot_and_the_first_of_a_double_symbol(hopping, prbs):
    dmrs = {"n_id": 517, hopping: True, "length": 2, "additional_position": 1, "dmrs_port_set": [7]}
    for slot in range(0, 20, 3):
        keys = {"n_size_bwp": prbs, "n_start_bwp": 5, "carrier": {"slot_number": slot}, "dmrs": dmrs}
        sent = DmrsLayout.for_users([User(transform_precoding=True, **keys)]).sent()[..., 0]
        assert not sent[:, ::2].any()
        for pair, time in zip(sent[:, 1::2].reshape(2, 2, -1), 14 * slot + np.array([2, 10]), strict=True):
            hop = sum(int(gold(17, 2240)[8 * time + m]) << m for m in range(8)) * (hopping == "group_hopping")
            number = int(gold(517, 280)[time]) * (hopping == "sequence_hopping" and prbs >= 12)
            covers = np.outer([1, -1], np.tile([1, -1], 3 * prbs))
            expected = 2**0.5 * covers * base_sequence(6 * prbs, (hop + 517) % 30, number)
            assert np.abs(pair - expected).max() < 1e-6


@pytest.mark.slow
def test_the_mcs_tables_against_sionna():
    decode = import_sionna("phy.nr").utils.decode_mcs_index
    for table, pi2bpsk in itertools.product((1, 3), (False, True)):
        bits, rates = decode(np.arange(28), (table + 1) // 2, True, transform_precoding=True, pi2bpsk=pi2bpsk)
        assert list(zip(bits.numpy(), rates.numpy(), strict=True)) == mcs_table(table, True, pi2bpsk)
