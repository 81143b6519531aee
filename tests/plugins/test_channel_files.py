"""Channel sets as MATLAB, Octave, QuaDRiGa, DeepMIMO and Sionna save them.

Each must read as the plain array.
"""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from support import ROOT, SMALL, bench, complex_normal

import duidd
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.core.support.files.arrays import list_arrays
from duidd.plugins.channels.raytraced import RayTraced
from duidd.plugins.channels.tr38901 import Tdl

OCTAVE = ROOT / "tests" / "fixtures" / "octave"
SET = complex_normal(40, 4, 12)


def drawn(path, frames=20, **options):
    channel = bench(SMALL | {"channel": {"name": "file", "path": path, **options}}).link.channel
    return channel.draw(FrameRandom(0, Purpose.EVALUATE, 0, frames))


def plain(values=SET, **options):
    np.savez("plain.npz", values=values)
    return drawn("plain.npz", **{"axes": "position,antenna,subcarrier"} | options)


@pytest.mark.parametrize(
    ("file", "variable"),
    [
        (file, name)
        for file in ("all.mat", "all.txt")
        for name in ("csi", "chan", "users.H", "H", "Hr", "DeepMIMO_dataset")
    ]
    + [("some.h5", "csi"), ("some.h5", "chan/H")],
)
def test_octave(file, variable):
    p, a, s = np.ogrid[:8, :4, :12]
    expected = plain(np.round(np.exp(1j * (p * (a + 1) + s * (p + a) / 7)), 2))
    assert np.allclose(drawn(OCTAVE / file, variable=variable), expected)


def test_a_cell_in_matlab_v73():
    with h5py.File("cell.mat", "w", userblock_size=512) as file:
        for number, h in enumerate(SET):
            file[f"#refs#/{number}"] = np.rec.fromarrays([h.T.real, h.T.imag], names="real,imag")
        references = [[file[f"#refs#/{number}"].ref for number in range(len(SET))]]
        file.create_dataset("data/csi", data=references, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = b"cell"
    with open("cell.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert np.allclose(drawn("cell.mat"), plain())


def test_a_cell_of_unlike_members_is_explained():
    holder = np.empty(2, object)
    holder[:] = SET, SET[:9]
    scipy.io.savemat("ragged.mat", {"csi": holder})
    with pytest.raises(duidd.InputError, match=r"csi\{2\} \(9, 4, 12\).*cell"):
        drawn("ragged.mat")
    assert np.allclose(drawn("ragged.mat", variable="csi{1}"), plain())


@pytest.mark.parametrize(
    "names", ["H_real H_imag", "Hr Hi", "re im", "realH imagH", "H_I H_Q", "h_Re_ul h_Im_ul"]
)
def test_separate_parts(names):
    np.savez("parts.npz", **dict(zip(names.split(), (SET.real, SET.imag), strict=True)))
    assert np.allclose(drawn("parts.npz"), plain())


def test_parts_along_an_axis():
    np.save("last.npy", np.stack([SET.real, SET.imag], -1))
    np.save("second.npy", np.stack([SET.real, SET.imag], 1))
    assert np.allclose(drawn("last.npy"), plain())
    assert np.allclose(drawn("last.npy", axes="position,antenna,subcarrier"), plain())
    assert np.allclose(drawn("second.npy", axes="position,part,antenna,subcarrier"), plain())


def test_each_programs_order():
    np.save("up.npy", SET.transpose(1, 2, 0)[:, None])
    np.save("down.npy", SET.transpose(1, 2, 0)[None])
    np.save("deep.npy", np.stack([SET, 0 * SET], 1))
    np.save("traced.npy", SET.transpose(1, 0, 2)[None, :, :, None, None])
    for file, axes in {"up": "QuaDRiGa", "down": "quadriga", "deep": "deepmimo", "traced": None}.items():
        assert np.allclose(drawn(f"{file}.npy", axes=axes), plain()), file


def test_sionnas_seven_axes(cli):
    h = complex_normal(6, 4, 2, 14, 12)
    np.save("h.npy", h[:, None, :, :, None])
    assert np.allclose(drawn("h.npy"), plain(h, axes="draw,antenna,user,symbol,subcarrier"))
    shown = cli("channels", "show", "h.npy", "--json").json
    assert (shown["antennas"], shown["users"], shown["power_control"]) == (4, 2, True)


def test_quadrigas_paths_become_a_frequency_response():
    gains, delays = complex_normal(4, 1, 3, 40), np.random.default_rng(0).uniform(0, 2e-6, (3, 40))
    scipy.io.savemat("paths.mat", {"c": {"coeff": gains, "delay": delays}})
    turns = np.exp(-2j * np.pi * delays[..., None] * 30e3 * np.arange(-6, 6))
    assert np.allclose(drawn("paths.mat"), plain(np.einsum("apn,pnf->naf", gains[:, 0], turns)), atol=1e-5)


@pytest.mark.parametrize("empty", [0, 1e-17, np.nan])
def test_guards_and_dc_are_skipped(empty):
    grid = np.full((40, 4, 20), empty, complex)
    grid[..., 4:10], grid[..., 11:17] = SET[..., :6], SET[..., 6:]
    expected = plain()
    assert np.allclose(plain(grid), expected)
    assert np.allclose(plain(np.fft.ifftshift(grid, -1)), expected)


def test_a_set_without_power_control_keeps_the_users_differences():
    uneven = 1e-6 * SET / np.sqrt(np.mean(np.abs(SET) ** 2, (1, 2), keepdims=True))
    uneven[::2] *= 3
    powers = np.mean(np.abs(plain(uneven, power_control=False)) ** 2, (2, 3, 4))
    assert set(np.round(powers.astype(float), 3).flat) == {0.2, 1.8}


def test_rayleigh_without_power_control_fades_as_theory_says():
    link = {"users": 1, "antennas": 1, "subcarriers": 12, "data_symbols": 4}
    h = bench(link, **{"channel.power_control": "false"}).link.draw(0, Purpose.EVALUATE, 0, 4000, 0.0).h
    assert np.mean(np.abs(h) ** 2 < 0.1) == pytest.approx(1 - np.exp(-0.1), abs=0.015)
    assert np.allclose(np.abs(bench(link).link.draw(0, Purpose.EVALUATE, 0, 9, 0.0).h), 1)


@pytest.mark.parametrize("suffix", ["h5", "npz", "mat", "npy"])
def test_tdl_users_come_from_different_directions_in_every_format(suffix):
    path = duidd.channels_trace(
        {"channel": {"name": "tdl", "model": "D", "positions": 200}}, out=f"d.{suffix}"
    ).path
    assert (
        Path(path).read_bytes()[:4]
        == {"h5": b"\x89HDF", "npz": b"PK\3\4", "mat": b"MATL", "npy": b"\x93NUM"}[suffix]
    )
    (array,) = list_arrays(Path(path)).values()
    h = array.read()[:, :, 0] / np.linalg.norm(array.read()[:, :, 0], axis=1, keepdims=True)
    assert np.mean(np.abs(h @ h.conj().T)[~np.eye(200, dtype=bool)] ** 2) == pytest.approx(1 / 8, rel=0.1)


def test_a_cached_set_serves_its_own_generator_alone_and_opens_as_a_file(monkeypatch):
    def channel():
        return bench(SMALL, channel={"name": "tdl", "positions": 40, "seed": 77}).link.channel

    monkeypatch.setattr(Tdl, "compute", lambda self: {"h": SET})
    (cached,), frames = channel().cache_files(), FrameRandom(0, Purpose.EVALUATE, 0, 20)
    assert np.array_equal(channel().draw(frames), drawn(cached))
    Path("generator.py").write_text("changed = True")
    monkeypatch.setattr(Tdl, "programs", lambda self: [Path("generator.py")])
    monkeypatch.setattr(Tdl, "compute", lambda self: {"h": SET.conj()})
    assert np.allclose(channel().draw(FrameRandom(0, Purpose.EVALUATE, 0, 20)), drawn(cached).conj())


def test_a_scenes_meshes_are_in_its_key():
    Path("meshes").mkdir()
    Path("scene.xml").write_text('<scene><include filename="meshes/more.xml"/></scene>')
    Path("meshes/more.xml").write_text(
        '<scene><shape><string name="filename" value="meshes/a.ply"/></shape></scene>'
    )
    keys = []
    for content in ("low", "top", "low"):
        Path("meshes/a.ply").write_text(content)
        setup = bench(channel={"name": RayTraced.name, "path": "scene.xml"})
        keys.append((setup.link.channel.cache_files(), setup.link_stamp))
    assert keys[0] == keys[2]
    assert all(one != other for one, other in zip(*keys[:2], strict=True))
