import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from support import (
    SMALL,
    TWO_STAGES,
    bench,
    complex_normal,
    counts,
    draw,
    relative_error,
    skip_without_ray_tracer,
)

import duidd
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.plugins.channels.sets import channel_set

SET = complex_normal(40, 6, 1) + 0.1 * complex_normal(40, 6, 16, seed=1)
AXES = "position,antenna,subcarrier"


def save_v73(path, name, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file[name] = np.rec.fromarrays([values.T.real, values.T.imag], names="real,imag")
        file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def from_file(path, **options):
    return SMALL | {"channel": {"name": "file", "path": path, **options}}


def errors(path, **options):
    return counts(duidd.simulate(from_file(path, **options), TWO_STAGES, ebno=0, frames=200, fresh=True))


def test_every_format_and_scale_gives_the_same_errors(monkeypatch):
    scipy.io.savemat("v5.mat", {"H_Freq_set": SET, "other": SET[0]})
    scipy.io.savemat("v7.mat", {"H_Freq_set": SET * 1e-6}, do_compression=True)
    save_v73("v73.mat", "H_Freq_set", SET)
    np.savez("set é.npz", H_Freq_set=(SET * 1e-25).astype(np.complex64))
    np.save("set.npy", SET.transpose(2, 0, 1) * 1e200)
    with h5py.File("set.h5", "w") as file:
        file["group/H"], file["places"] = SET, np.ones((40, 3))
    expected = errors("v5.mat")
    assert expected[0][1] > 10
    assert (
        errors("v7.mat")
        == errors("v73.mat")
        == errors("set é.npz")
        == errors("set.h5", axes=AXES)
        == expected
    )
    assert errors("set.npy", axes="Subcarriers, positions, antennas") == expected
    monkeypatch.setattr(channel_set, "_IN_MEMORY_BYTES", 2000)
    monkeypatch.setattr(channel_set, "_PIECE_BYTES", 2000)
    assert errors("v73.mat") == expected


def test_doubt_lists_the_candidates():
    np.savez("two.npz", near=SET, far=SET)
    with pytest.raises(duidd.InputError, match=r"near \(40, 6, 16\), far"):
        errors("two.npz")
    with pytest.raises(duidd.InputError, match=f"{AXES}.*draw,antenna,user"):
        errors("two.npz", variable="far")
    with pytest.raises(duidd.InputError, match="6 subcarriers, and the scenario needs 12"):
        errors("two.npz", variable="far", axes="position,subcarrier,antenna")


def test_unusable_positions_are_reported_and_left_out(cli):
    np.savez("clean.npz", H_Freq_set=SET)
    np.savez("dirty.npz", H_Freq_set=np.concatenate([0 * SET[:2], SET, np.nan * SET[:1]]))
    shown = cli("channels", "show", "dirty.npz", "--json")
    assert "left out 3 of 43" in shown.err
    assert (shown.json["shape"], shown.json["left_out"], shown.json["antennas"]) == ([43, 6, 16], 3, 6)
    assert shown.json["gain_db"]["median"] == pytest.approx(
        np.median(10 * np.log10(np.mean(np.abs(SET) ** 2, (1, 2)))), abs=1e-3
    )
    assert errors("dirty.npz") == errors("clean.npz")


@pytest.mark.parametrize("axes", [AXES, "draw,antenna,user"])
def test_training_and_evaluation_share_nothing(axes):
    marked = np.ones((40, 6, 16)) * np.exp(1j * np.arange(40) / 20)[:, None, None]
    np.save("marked.npy", marked)
    channel = bench(from_file("marked.npy", axes=axes)).link.channel
    used = {
        purpose: np.rint(20 * np.angle(channel.draw(FrameRandom(0, purpose, 0, 500))[:, :, 0, 0, 0]))
        for purpose in Purpose
    }
    seen = {purpose: set(marks.flat) for purpose, marks in used.items()}
    assert len(seen[Purpose.EVALUATE]) == len(seen[Purpose.TRAIN] | seen[Purpose.TUNE]) == 20
    assert not seen[Purpose.EVALUATE] & (seen[Purpose.TRAIN] | seen[Purpose.TUNE])
    assert np.all((used[Purpose.TRAIN][:, 0] != used[Purpose.TRAIN][:, 1]) == (axes == AXES))


@pytest.mark.parametrize(
    ("name", "options"),
    [("umi", {"los": False}), ("uma", {}), ("rma", {}), ("cdl", {"model": "C"}), ("tdl", {"speed": 50})],
)
def test_3gpp_pools(name, options):
    scenario = SMALL | {"csi": "ls", "channel": {"name": name, "positions": 32, **options}}
    low, *high = duidd.simulate(scenario, TWO_STAGES, ebno=[-5, 20, 40, 60], frames=200).points
    assert low.bler > 0.5 > high[0].bler
    assert all(point.bler_low <= high[0].bler_high for point in high)
    setup = bench(scenario, csi="perfect")
    h = draw(setup).h
    assert h.shape[1] == (4 if "speed" in options else 1)
    assert np.mean(np.abs(h) ** 2) == pytest.approx(1, rel=0.05)
    assert setup.link.channel.cache_files()[0].exists()


@pytest.mark.parametrize("users", [1, 4, 7])
def test_lmmse_estimation_beats_least_squares_and_knows_its_error(users):
    scenario = {
        "users": users,
        "antennas": 4,
        "channel": {"name": "tdl", "positions": 400, "delay_spread": 3e-7},
    }
    truth, rough, smooth = (draw(bench(scenario, csi=csi), 0.0, 200) for csi in ("perfect", "ls", "lmmse"))
    assert relative_error(smooth.h, truth.h) < 0.7 * relative_error(rough.h, truth.h)
    measured = users * np.mean(np.abs(smooth.h - truth.h) ** 2)
    assert smooth.err_var.sum(-1).mean() == pytest.approx(measured, rel=0.2)


@pytest.mark.slow
def test_ray_tracing(cli):
    skip_without_ray_tracer()
    flags = [
        "--set=channel.scene=simple_street_canyon",
        "--set=channel.positions=20",
        "--set=channel.rays=5000",
    ]
    traced = cli("channels", "trace", *flags, "--out=set.h5", "--json").json
    assert Path(traced["plot"]).exists()
    with h5py.File("set.h5") as file:
        assert (file["h"].shape, file.attrs["duidd_format"]) == ((20, 16, 60), 1)
        distance = np.linalg.norm(file["positions"][:] - file["base_station"][:], axis=1)
        free_space = (3e8 / 3.75e9 / (4 * np.pi * distance)) ** 2
        assert 0.1 < np.max(np.mean(np.abs(file["h"][:]) ** 2, (1, 2)) / free_space) < 10
    assert errors("set.h5")[0][1] > 0


@pytest.mark.slow
def test_one_seed_gives_one_trace(cli):
    skip_without_ray_tracer()
    for name in ("first", "second"):
        cli("channels", "trace", "--set=channel.positions=40", f"--out={name}.h5", f"--workspace={name}")
    with h5py.File("first.h5") as first, h5py.File("second.h5") as second:
        assert np.array_equal(first["h"], second["h"])


def test_a_missing_ray_tracer_says_what_to_install(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "mitsuba", None)
    assert "duidd[raytracing]" in cli("channels", "trace", "--set=channel.positions=21", status=2).err
