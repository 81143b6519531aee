"""Speed against stock Sionna and real time, as ratios within one run. Use an idle machine.

Each bound holds what has been reached, less the drift. The parts that run only when they are named set our
own choices against each other.
A shared machine drifts, so the measurements take turns, and a ratio is the median of the rounds' ratios.
"""

import argparse
import functools
import statistics
import subprocess
import sys
import time
from pathlib import Path

import decoder
import recording
import sionna_link
import sionna_pusch

import duidd
from duidd import core
from duidd.api.common import Context
from duidd.studies.training.recipes import choose_recipe
from duidd.studies.training.trainer import Trainer

PATTERN = "lmmse ldpc:6 mmse_pic ldpc:6"
LAYERED = "lmmse ldpc:6[schedule=layered,rule=offset] mmse_pic ldpc:6[schedule=layered,rule=offset]"
PLUGIN = Path(__file__).parents[1] / "examples" / "duidd-plain-pic" / "duidd_plain_pic.py"
ON_HELPERS = "lmmse ldpc:6 plain_pic ldpc:6"
IN_TENSORFLOW = "lmmse ldpc:6 oamp:1 ldpc:6"
IN_STEP = "(block_pic ldpc:3[schedule=layered,rule=offset])*2"
NARROW = "(block_pic ldpc:6[schedule=layered,rule=offset,bits=6])*2"
IN_INTEGERS = NARROW.replace("block_pic", "block_pic[inner_bits=12]")
OFFSET = "ldpc:12[schedule=layered,rule=offset"
PEAK = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
PEAK += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"


@duidd.register
class OwnSharing(core.MessagePassing):
    """A neural min-sum decoder with one scale for each column of the base graph."""

    name = "own_sharing"

    def parameters(self):
        return {"scale": core.Parameter([1.0] * self.place.code.graph.columns)}

    def message_weights(self, params):
        return core.MessageWeights(core.tf.gather(params["scale"], self.place.code.graph.base_edges[:, 1]))


def simulating(scenario="rayleigh-8x4", pattern=PATTERN, frames=12_000, ebno=-1, **settings):
    def rate():
        (point,) = duidd.simulate(scenario, pattern, ebno=ebno, frames=frames, fresh=True, **settings).points
        return point.frames / point.seconds

    return rate


def training(recipe, pattern=PATTERN):
    bench = Context({"plugins": [PLUGIN]}).bench("rayleigh-8x4")

    def rate():
        result = Trainer(bench, bench.receiver(pattern), choose_recipe(recipe, steps=100), seed=0).train()
        return result.frames / result.seconds

    return rate


def starting(*arguments):
    def seconds():
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - start

    return seconds


def command(*arguments):
    return ["-m", "duidd", arguments[0], "rayleigh-8x4", "--pattern", PATTERN, *arguments[1:]]


def peak_gb(*arguments):
    return (
        int(subprocess.check_output([sys.executable, "-c", PEAK, sys.executable, *command(*arguments)])) / 1e6
    )


def fastest(method, modes, link=sionna_link.SionnaLink):
    timers = {(frames, xla): sionna_link.timer(method, frames, xla, link) for frames, xla in modes}
    rates = {mode: timer(3) for mode, timer in timers.items()}
    print("Sionna's modes (batch, XLA):", {mode: round(rate, 1) for mode, rate in rates.items()}, flush=True)
    return functools.partial(timers[max(rates, key=rates.get)], 4)


def against_sionna():
    measurements = {
        "Sionna simulating": fastest("simulate", ((10, False), (40, False), (40, True))),
        "simulating": simulating(),
        "Sionna training": fastest("train", ((40, False),)),
        "training, paper": training("paper"),
        "training, fast": training("fast"),
    }
    return measurements, [
        ("simulating", "Sionna simulating", 110),
        ("training, paper", "Sionna training", 44),
        ("training, fast", "Sionna training", 50),
    ]


def variants():
    measurements = {
        "simulating": simulating(),
        "plugin simulating": simulating(pattern=ON_HELPERS, plugins=[PLUGIN]),
        "plugin training": training("paper", ON_HELPERS),
        "two threads": simulating(threads=2),
        "one thread": simulating(threads=1, frames=6000),
        "no early exit": simulating(early_exit=False),
        "layered": simulating(pattern=LAYERED),
        "ray-traced at 6 dB": simulating("raytraced-16x4", ebno=6),
        "ray-traced at -1 dB": simulating("raytraced-16x4"),
        "in step": simulating(pattern=IN_STEP, ebno=-2),
        "in turn": simulating(pattern=f"serial {IN_STEP}", ebno=-2),
        "6-bit decoder": simulating(pattern=NARROW, ebno=-2),
        "integers": simulating(pattern=IN_INTEGERS, ebno=-2),
        "6-bit decoder, in turn": simulating(pattern=f"serial {NARROW}", ebno=-2),
        "integers, in turn": simulating(pattern=f"serial {IN_INTEGERS}", ebno=-2),
        "decoder plugin": simulating(pattern=PATTERN.replace("ldpc", "own_sharing")),
        "TensorFlow detector": simulating(pattern=IN_TENSORFLOW),
        "training": training("paper"),
        "TensorFlow detector, training": training("paper", IN_TENSORFLOW),
        "tree": simulating(pattern=PATTERN.replace("mmse_pic", "tree"), frames=3000),
        "tree alone": simulating(pattern="tree ldpc:6 tree ldpc:6", frames=2000),
        "turbo": simulating(pattern="lmmse bcjr mmse_pic bcjr", frames=2000, overrides={"code": "conv"}),
        "import tensorflow (s)": starting("-c", "import tensorflow"),
        "simulate 100 frames (s)": starting(*command("simulate", "--ebno=-1", "--frames=100", "--fresh")),
    }
    return measurements, [
        ("plugin simulating", "simulating", 0.5),
        ("plugin training", "training", 0.3),
        ("two threads", "one thread", 1.7),
        ("ray-traced at 6 dB", "simulating", 0.6),
        ("ray-traced at -1 dB", "simulating", 0.6),
        ("layered", "simulating", 0.6),
        ("in turn", "in step", 0.7),
        ("integers", "6-bit decoder", 1 / 3),
        ("integers, in turn", "6-bit decoder, in turn", 1 / 3),
        ("decoder plugin", "simulating", 0.5),
        ("TensorFlow detector", "simulating", 0.4),
        ("TensorFlow detector, training", "training", 0.4),
        ("tree", "simulating", 0.1),
        ("tree alone", "simulating", 0.1),
        ("turbo", "simulating", 0.1),
        ("import tensorflow (s)", "simulate 100 frames (s)", 1 / 1.5),
    ]


def uplink():
    ours = simulating("pusch-4x2", "lmmse ldpc:20[rule=sumproduct]", 600, None, snr=sionna_pusch.SNR_DB)
    peer = fastest("simulate", ((4, False), (4, True)), sionna_pusch.SionnaPusch)
    measurements = {
        "Sionna's slots": peer,
        "slots": ours,
        "pusch-4x2-umi": simulating("pusch-4x2", None, 200, None, snr=3.5, weights="pusch-4x2-umi"),
    }
    return measurements, [
        ("slots", "Sionna's slots", 60),
        ("pusch-4x2-umi", "Sionna's slots", 32),
    ]


def interference():
    interfered = functools.partial(
        simulating, "pusch-8x2-interference", frames=300, ebno=None, snr=2, early_exit=False
    )
    measurements = {
        "with irc": interfered("(irc refine mmse_pic ldpc:6)*2"),
        "without irc": interfered("(refine mmse_pic ldpc:6)*2"),
    }
    return measurements, [("with irc", "without irc", 0.5)]


def on_air():
    """Each link against its plain twin."""
    measurements, targets = {}, []
    for name, pattern in (("in step", IN_STEP), ("in turn", f"serial {IN_STEP}")):
        measurements[f"plain, {name}"] = simulating(pattern=pattern)
        measurements[f"spread, {name}"] = simulating(pattern=pattern, overrides={"waveform": "spread"})
        targets.append((f"spread, {name}", f"plain, {name}", 0.5))
    return measurements, targets


def distortions():
    """Each link against its plain twin, on one thread. All are at 10% BLER, so the decoders work alike."""
    channel, measurements, targets = {"name": "tdl", "model": "C300", "power_control": False}, {}, []
    stage = "block_pic ldpc:4[schedule=layered,rule=offset]"
    for refiner, block, (users, antennas, bits, rate), levels in (
        ("undistort", {"waveform": "amplifier"}, (1, 4, 8, 0.6), (12.95, 15.15, 13.35)),
        ("dequantise", {"impairments": "converter"}, (4, 8, 4, 0.5), (-0.95, 1.9, 1.45)),
    ):
        link = {"users": users, "antennas": antennas, "bits_per_symbol": bits, "code": {"rate": rate}}
        link |= {"subcarriers": 144, "data_symbols": 12, "channel": channel}
        (name,) = block.values()
        cases = {f"without {name}": (link, ""), name: (link | block, ""), refiner: (link | block, refiner)}
        for (case, (scenario, step)), snr in zip(cases.items(), levels, strict=True):
            pattern = f"{stage} ({step} {stage})*5"
            measurements[case] = simulating(scenario, pattern, 2400 // users, None, snr=snr, threads=1)
        targets += [(case, f"without {name}", 0.5) for case in (name, refiner)]
    return measurements, targets


def recordings():
    measurements = {
        "Sionna's receiver": fastest(
            "simulate", ((2, False), (8, False), (8, True)), recording.SionnaReceiver
        ),
        "receive, pusch-any": recording.receiving(weights="pusch-any"),
        "receive, pusch-fast": recording.receiving(weights="pusch-fast"),
        "receive, lmmse": recording.receiving(pattern=recording.LMMSE),
        "real time": lambda: recording.SLOTS_A_SECOND,
    }
    reached = {"pusch-any": (30, 0.15), "pusch-fast": (40, 0.18), "lmmse": (60, 0.25)}
    return measurements, [
        (f"receive, {name}", peer, least)
        for name, ratios in reached.items()
        for peer, least in zip(("Sionna's receiver", "real time"), ratios, strict=True)
    ]


def integers():
    measurements = {
        f"{name}, k = {k} (Mb/s)": functools.partial(decoder.timer(f"{OFFSET}{words}]", k), 1)
        for k in decoder.SUBCARRIERS
        for name, words in (("int8", ",bits=6"), ("float", ""))
    }
    names = list(measurements)
    decoders = [(ours, peer, 3) for ours, peer in zip(names[::2], names[1::2], strict=True)]
    for name, words in (("int8 link", ",bits=6"), ("float link", "")):
        pattern = f"lmmse ldpc:48[schedule=layered,rule=offset{words}]"
        measurements[name] = simulating(pattern=pattern, frames=4000, early_exit=False)
    return measurements, [*decoders, ("int8 link", "float link", 2.3)]


def measure(part, rounds):
    measurements, targets = part()
    for first_run in measurements.values():  # it compiles and traces
        first_run()
    taken = [{name: measure() for name, measure in measurements.items()} for _ in range(rounds)]
    found = {name: statistics.median(each[name] for each in taken) for name in measurements}
    for name, value in found.items():
        print(f"{name:32}{value:10,.1f}   ({', '.join(f'{each[name]:,.1f}' for each in taken)})")
    rows = []
    for ours, peer, least in targets:
        ratios = [each[ours] / each[peer] for each in taken]
        ratio, name = statistics.median(ratios), f"{ours} / {peer} ({min(ratios):.3g} to {max(ratios):.3g})"
        rows.append((name, ratio, f"at least {least:.3g}", ratio >= least))
    return rows


def main():
    usual, choices = (
        (against_sionna, uplink, recordings),
        (variants, interference, on_air, distortions, integers),
    )
    parts = {part.__name__: part for part in usual + choices}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--rounds", type=int, default=5)
    asked = parser.parse_args()
    chosen = [parts[name] for name in asked.parts] or usual
    rows = [row for part in chosen for row in measure(part, asked.rounds)]
    jobs = ("simulate", "--ebno=-1", "--frames=50000", "--fresh"), ("train", "--steps=100")
    for arguments in jobs if against_sionna in chosen else ():
        rows.append(
            (f"peak memory, {arguments[0]} (GB)", peak := peak_gb(*arguments), "at most 1.5", peak <= 1.5)
        )
    for name, value, target, met in rows:
        print(f"{name:72}{value:8.2f}   {target:16}{'met' if met else 'MISSED'}")
    return 0 if all(met for *_, met in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
