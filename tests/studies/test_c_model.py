"""The exported C against the simulator, and the cycle model against the C. `DUIDD_SEEDS=100` tries more."""

import os
import random
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from slots import scenario
from support import SMALL, bench, draw

import duidd

needs_compiler = pytest.mark.skipif(not (shutil.which("cc") and shutil.which("make")), reason="no C compiler")
STRICT = "-std=c99 -O0 -pedantic -Wall -Wextra -Wshadow -Wconversion -Werror"
SANITIZED = f"{STRICT} -fsanitize=address,undefined -fno-sanitize-recover=all"
WHOLE = "mmse_pic[inner_bits=16] ldpc:2[bits=6]"


def uplink(*users, **keys):
    ports = ({"dmrs": {"dmrs_port_set": [2]}} if number else {} for number in range(len(users)))
    return {"n_size_bwp": 2, "users": [port | user for port, user in zip(ports, users, strict=True)], **keys}


LINKS = [
    SMALL | {"users": 3},
    scenario("mixed"),  # two layers, two MCS, fillers, gaps and a moving channel
    # Two code blocks beside a user whose bits repeat.
    {
        "antennas": 2,
        "pusch": uplink(
            {"tb": {"mcs_index": 0}},
            {"tb": {"mcs_index": 28}},
            n_size_bwp=11,
            dmrs={"num_cdm_groups_without_data": 2},
        ),
    },
    {
        "antennas": 2,
        "csi": "ls",
        "interferers": [{"inr_db": 6}],
        "pusch": uplink({"num_layers": 2, "dmrs": {"num_cdm_groups_without_data": 1}}),
    },
    SMALL | {"users": 4, "bits_per_symbol": 2, "csi": "ls"},
    SMALL | {"users": 1, "bits_per_symbol": 6, "subcarriers": 35},
]


def random_decoder(generator, link):
    arithmetic = generator.choice(
        [
            "bits=6",
            "bits=4,step=1",
            "bits=3,levels=geometric",
            "bits=9",
            "bits=5,input_bits=4,posterior_bits=6",
        ]
    )
    schedule = generator.choice(["flooding", "layered", "layered,order=degree", "layered,rows=0-3/1/2-0"])
    rule = generator.choice(["minsum", "normalized", "offset"])
    weights = generator.choice(["iteration", "iteration" if "pusch" in link else "layer"])  # for one MCS only
    return f"ldpc:{generator.randint(1, 4)}[{arithmetic},schedule={schedule},rule={rule},weights={weights}]"


def random_pattern(generator, link):
    words, bits = [], generator.choice([10, 12, 16, 20])
    for stage in range(stages := generator.randint(2, 4)):
        words += generator.choice([[], [], ["serial"], ["serial[group=2,order=index]"], ["parallel"]])
        if stage:
            words += generator.choice([[], ["dense"], ["extrinsic"]])
        elif link.get("csi") == "ls":
            words += generator.choice([[], ["irc" if "interferers" in link else "refine"]])
        bits = generator.choice([bits] * 5 + [14])
        detector = generator.choice(["lmmse", "mmse_pic", "block_pic", "loco_pic", "mf_pic"])
        words.append(f"{detector}[inner_bits={bits}{generator.choice(['', '', ',bits=6,step=0.7'])}]")
        words += [
            random_decoder(generator, link) for _ in range(generator.choice([stage == stages - 1, 1, 1, 2]))
        ]
    return " ".join(words)


def export(link, pattern, seed=0, **settings):
    """With every weight moved from its start."""
    setup, generator = bench(link), np.random.default_rng(seed)
    receiver = setup.receiver(pattern)
    values = {
        name: value
        + generator.uniform(0, 0.15, value.shape).astype(np.float32)
        * (name not in receiver.parameters.scales)
        for name, value in receiver.starting_values().items()
    }
    setup.weights(receiver, values).save(Path("weights.json"))
    duidd.export(link, weights="weights.json", out="model", code="c", seed=seed, **settings)


def make_check(flags=SANITIZED):
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0", "MAKEFLAGS": ""}
    command = ["make", "-s", "-C", "model", "check", f"CFLAGS={flags}"]
    return subprocess.run(command, capture_output=True, text=True, env=environment, check=False)


def passed(flags=SANITIZED):
    """What the test bench has counted."""
    result = make_check(flags)
    assert result.returncode == 0, result.stderr
    assert "PASSED" in result.stdout
    return {name: int(count) for name, count in re.findall(r"^(.+): (\d+)$", result.stdout, re.MULTILINE)}


def require_stated_counts(link, counted, frames):
    stated = duidd.cost(link, weights="weights.json", multipliers=1, check_units=1)
    assert counted["multiplications"] + counted["divisions"] == frames * stated.multiplications
    assert counted["check updates"] == frames * stated.check_updates
    assert counted["edge updates"] == frames * stated.decoder_edge_updates
    assert frames * stated.detector_cycles == counted["multiplications"] + counted["divisions"]
    assert frames * stated.decoder_cycles == counted["edge updates"]
    sizes = dict.fromkeys((name for name in counted if name.startswith("values in")), 0)
    for buffer in (each for each in stated.memory if each.values):
        is_input = re.match("samples|channel|noise|error|whitener", buffer.name)
        own = f"values in {buffer.name}"
        sizes[own if own in sizes else "values in inputs" if is_input else "values in llrs"] += buffer.values
    assert sizes.items() <= counted.items()
    assert sum(buffer.bits for buffer in stated.memory) == stated.memory_bits


@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("DUIDD_SEEDS", "4"))))
def test_random_receivers_match_bit_for_bit(seed):
    generator, link = random.Random(seed), LINKS[seed % len(LINKS)]
    pattern, early_exit = random_pattern(generator, link), seed % 5 != 1
    frames = 2 if link is LINKS[2] else 8
    export(link, pattern, seed, frames=frames, early_exit=early_exit, snr=generator.uniform(2, 22))
    counted = passed()
    if not (
        early_exit or ("serial " in pattern and "pusch" in link)
    ):  # unequal users' work follows their order
        require_stated_counts(link, counted, frames)


@needs_compiler
def test_the_check_fails_on_any_change_and_the_counts_are_the_stated_ones():
    link = SMALL | {"users": 3}
    export(link, f"serial {WHOLE} ldpc:1[bits=4] parallel dense {WHOLE} dense {WHOLE}", snr=6)
    require_stated_counts(link, passed(), frames=2)
    sources = "".join(path.read_text() for path in Path("model").glob("*.[ch]"))
    assert not re.search(r"\b(float|double|[cm]alloc)\b", sources)

    def complaint(name, change):
        path = Path("model", name)
        text = path.read_text()
        path.write_text(change(text)) if change else path.unlink()
        result = make_check()
        path.write_text(text)
        assert result.returncode != 0
        return result.stderr

    def last_value_raised(text):
        return re.sub(r"\S+\n\Z", lambda found: f"{int(found[0]) + 1}\n", text)

    for name in "user_order", "stage3/prior", "stage4/detector", "stage2/messages1", "stage4/decoded_bits":
        lines = Path(f"model/{name}.txt").read_text().splitlines()
        place = f"{name}.txt, line {len(lines)}, value {len(lines[-1].split())}: the export has"
        assert place in complaint(f"{name}.txt", last_value_raised)
    assert "but the model gives" in complaint("samples.txt", lambda text: re.sub(r"\d+", "2147483647", text))
    assert "channel.txt is missing" in complaint("channel.txt", None)
    assert "ends too soon" in complaint("stage1/input.txt", lambda text: text[: text.rindex(" ")])
    assert "goes on beyond" in complaint("noise.txt", lambda text: text + "1\n")
    assert "not a whole number" in complaint("noise.txt", lambda text: "0.5\n" + text)
    Path("model/samples.txt").write_bytes(Path("model/samples.txt").read_bytes().replace(b"\n", b"\r\n"))
    passed()


@needs_compiler
@pytest.mark.slow
def test_a_traced_plugin_and_weights_on_every_edge():
    export(
        SMALL,
        "lmmse[inner_bits=16] ldpc:2[bits=5,rule=offset,weights=edge] oamp:1[inner_bits=16] ldpc:2[bits=5]",
        snr=6,
    )
    require_stated_counts(SMALL, passed(), frames=2)


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        (f"{WHOLE} mf_pic ldpc:2[bits=6]", "detector 'mf_pic' of stage 2 is in floating point"),
        (f"{WHOLE} ldpc:2", "decoder 'ldpc' of stage 2 is in floating point"),
        (f"{WHOLE} refine {WHOLE}", "refiner 'refine' of stage 2 is inside the loop"),
    ],
)
def test_a_float_step_is_named_before_anything_is_written(cli, pattern, message):
    assert (
        message in cli("export", "small.toml", "--pattern", pattern, "--code=c", "--out=model", status=2).err
    )
    assert not Path("model").exists()


def test_only_the_files_of_an_earlier_export_are_replaced(cli):
    flags = "export", "small.toml", "--pattern", WHOLE, "--snr=5", "--out=model"
    cli(*flags)
    Path("model/Makefile").write_text("mine")
    assert "Makefile is not part of an earlier export" in cli(*flags, "--code=C", status=2).err
    Path("model/Makefile").rename("model/mine.c")
    cli(*flags, "--code=c")
    cli(*flags)
    assert [path.name for path in Path("model").glob("*.[ch]")] == ["mine.c"]


def test_the_inputs_formats_are_stated():
    duidd.export(SMALL, f"lmmse[inner_bits=14,input_bits=9] {WHOLE}", out="model", code="c", ebno=0, frames=1)
    for folder, ending, bits in ("model", "", 9), ("model/stage2", "_2", 16):
        lines = map(str.split, Path(folder, "words.txt").read_text().splitlines())
        words = {name: (int(width), int(fraction)) for name, width, fraction in lines}
        found = {name: np.loadtxt(f"{folder}/{name}.txt") / 2.0 ** words[name][1] for name in words}
        power = 2 * np.mean(found["samples"] ** 2)
        assert 0.7 < power < 1.01
        assert 2 * 2 * np.mean(found["channel"] ** 2) + found["noise"][0] == pytest.approx(power, rel=0.2)
        stated = f"SAMPLES_BITS{ending} {bits}\n#define SAMPLES_FRACTION{ending} {words['samples'][1]}\n"
        assert stated in Path("model/sizes.h").read_text()


def test_a_float_detectors_inputs_are_whole_numbers_with_their_units():
    setup = bench()
    duidd.export(SMALL, "lmmse ldpc:1[bits=6]", out="vectors", ebno=0, frames=3, seed=5)
    lines = Path("vectors/units.txt").read_text().splitlines()
    units = {name: np.array(each, float) for name, *each in map(str.split, lines)}
    found = {
        name: np.loadtxt(f"vectors/{name}.txt", int).reshape(3, -1) * unit[:, None]
        for name, unit in units.items()
    }
    samples = draw(setup)
    assert found["noise"][:, 0] == pytest.approx(samples.n0)
    h = found["channel"].view(complex).reshape(3, 12, 2, 4).swapaxes(2, 3)
    assert np.allclose(h, samples.h[:, 0], atol=1e-6)
    y, bits = found["samples"].view(complex).reshape(3, 4, 12, 4), samples.code_bits.reshape(3, 2, 4, 12, 4)
    x = duidd.core.constellation(4)[bits @ [8, 4, 2, 1]]
    noise = y - np.einsum("fsau,futs->ftsa", h, x)
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(samples.n0[0], rel=0.15)
