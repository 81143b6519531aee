"""`receive` on random cells, schedules, radios and logs. `DUIDD_SEEDS=100` runs more of them."""

import faulthandler
import json
import os
from pathlib import Path

import numpy as np
import pytest
from radio import signs_of_blocks
from support import complex_normal

import duidd

PATTERN, VERSIONS = "refine lmmse ldpc:6 refine mmse_pic ldpc:6", (0, 2, 3, 1)
SLOTS, RATE, SLOT, FRAME = 48, 3.84e6, 1920, 20
HEADER = "slot,n_rnti,dmrs.dmrs_port_set,n_start_bwp,n_size_bwp,mcs,rv,harq_process,new_data\n"


@pytest.fixture(autouse=True)
def _nothing_hangs():
    faulthandler.dump_traceback_later(300, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


def random_cell(random):
    dmrs = {"additional_position": int(random.integers(3)), "config_type": int(random.integers(1, 3))}
    carrier = {"n_size_grid": 8, "n_cell_id": int(random.integers(1008)), "slot_number": 0}
    channel = [{"name": "rayleigh"}, {"name": "tdl", "model": "A30", "doppler_hz": 10}][random.integers(2)]
    pusch = {"carrier": carrier, "dmrs": dmrs, "n_size_bwp": 4, "tb": {"mcs_index": 12}}
    return {"antennas": int(random.choice([2, 4])), "csi": "ls", "channel": channel, "pusch": pusch}


def random_schedule(random, users):
    """Users share the first allocation or take one each. There are retransmissions, and a pause."""
    rows, ongoing, pause = [], {}, range(start := random.integers(8, 30), start + random.integers(12))
    share, duty = random.random() < 0.5, random.choice([0.6, 1])
    for slot, user in np.ndindex(SLOTS, users):
        if slot in pause or random.random() > duty:
            continue
        process = random.integers(3)
        mcs, turn = ongoing.get((user, process), (0, 3))
        is_new = turn == 3 or random.random() < 0.7
        mcs, turn = ongoing[user, process] = (random.choice([4, 12]), 0) if is_new else (mcs, turn + 1)
        place = [2 * user, 0] if share else [0, 4 * user]
        rows.append([slot, 7 + user, *place, 4, mcs, VERSIONS[turn], process, int(turn == 0)])
    return rows


def as_log(name, rows, shift=0):
    Path(name).write_text(
        HEADER + "".join(",".join(map(str, [slot + shift, *rest])) + "\n" for slot, *rest in rows)
    )
    return name


def with_faults(random, rows):
    """The log, and the blocks whose row is lost or wrong."""
    logged, touched = [], set()
    for row in map(list, rows):
        fault = random.choice(["none", "lost", "flag", "process"], p=[0.85, 0.05, 0.05, 0.05])
        row[-1] ^= fault == "flag"
        row[-2] = (row[-2] + (fault == "process")) % 3
        logged += [row] * (fault != "lost")
        touched |= {(row[0], row[1])} if fault != "none" else set()
    return logged, touched


def through_faults(random, samples, noise):
    """Writes the recording. Returns the slots that were not sent, and all that a fault touches."""
    missed = random.choice(np.arange(4, SLOTS), 2).tolist()
    for slot in missed:
        samples[slot * SLOT :][:SLOT] = noise * complex_normal(SLOT, samples.shape[1], seed=slot)
    times, at = np.arange(len(samples)), int(random.integers(14 * SLOT, 34 * SLOT))
    turns, lost, kind = random.uniform(-12e3, 12e3) / RATE * times, 0, random.choice(["gap", "drop", "jump"])
    if kind == "jump":
        turns += random.uniform(-9e3, 9e3) / RATE * (times - at).clip(0)
    else:
        lost = int(np.exp(random.uniform(np.log(20), np.log(8 * SLOT))))
    samples = np.delete(samples * np.exp(2j * np.pi * turns)[:, None], slice(at, at + lost), 0)
    before = noise * complex_normal(int(random.integers(SLOT - 20)), samples.shape[1])
    np.concatenate([before, samples]).astype(np.complex64).tofile("site.sigmf-data")
    meta = json.loads(Path("site.sigmf-meta").read_text())
    first, at_sample = meta["captures"][0] | {"core:global_index": 0}, len(before) + at
    second = first | {"core:sample_start": at_sample, "core:global_index": at_sample + lost}
    meta["captures"] = [first, second] if kind == "gap" else [first]
    Path("site.sigmf-meta").write_text(json.dumps(meta))
    return missed, {*missed, *range(at // SLOT, (at + lost) // SLOT + 1)}


def received(cell, files, missed=(), **settings):
    result = duidd.receive(cell, files.out, PATTERN, out="blocks.csv", **settings)
    return signs_of_blocks("blocks.csv", files.payloads, missed), result


@pytest.mark.parametrize("seed", range(int(os.environ.get("DUIDD_SEEDS", "3"))))
def test_faults_cost_only_the_blocks_that_they_touch_and_no_block_is_wrong(seed):
    random = np.random.default_rng(seed)
    cell, snr, users = random_cell(random), random.uniform(6, 22), int(random.integers(1, 3))
    rows = random_schedule(random, users)
    files = duidd.record(cell, out="site", grants=as_log("sent.csv", rows), slots=SLOTS, snr=snr, seed=seed)
    clean, _ = received(cell, files, grants="sent.csv", start_sample=0)

    samples = np.fromfile("site.sigmf-data", np.complex64).reshape(-1, cell["antennas"])
    missed, touched_slots = through_faults(random, samples, 10 ** (-snr / 20))
    (logged, touched), shift = with_faults(random, rows), int(random.choice([0, 3, FRAME, 5000]))
    log = as_log("log.csv", logged, shift)
    (signs, result), (other, _) = (received(cell, files, missed, grants=log, threads=each) for each in (1, 3))
    assert signs == other
    assert "W" not in [*clean.values(), *signs.values()]
    assert result.log_shift == str(shift)
    touched_slots |= {slot for slot, _ in touched}  # a user whose row is lost interferes with the other
    untouched = [(row[0], row[1]) for row in rows if row[-1] and row[0] not in touched_slots]
    lost_clean, lost = (sum(each.get(key) != "." for key in untouched) for each in (clean, signs))
    assert lost_clean < len(untouched) / 2
    assert lost <= 1.3 * lost_clean + 1


@pytest.mark.parametrize("seed", range(int(os.environ.get("DUIDD_SEEDS", "5")) // 5))
def test_it_loses_no_more_than_simulate(seed):
    """On the waterfall, where every loss shows. `record` draws other frames than `simulate`."""
    random = np.random.default_rng(seed)
    cell, slots = random_cell(random), 160
    snr = 8.5 - 10 * np.log10(cell["antennas"])
    offsets = {
        "start_sample": int(random.integers(SLOT - 20)),
        "frequency_offset_hz": random.uniform(-12e3, 12e3),
    }
    signs, _ = received(cell, duidd.record(cell, out="site", slots=slots, snr=snr, seed=seed, **offsets))
    (point,) = duidd.simulate(cell | {"noise": "estimated"}, PATTERN, snr=snr, frames=2 * slots).points
    lost = slots - list(signs.values()).count(".")
    assert "W" not in signs.values()
    assert 0 < point.bler < 0.9
    assert lost <= slots * point.bler + 3 * (1.5 * slots * point.bler * (1 - point.bler)) ** 0.5 + 1
