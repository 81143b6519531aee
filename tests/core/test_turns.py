"""Users in turn, against a slow program that shares no code with the receiver."""

import itertools

import numpy as np
import pytest
from scipy.special import softmax
from slow_receiver import decode
from support import ROOT, SMALL, bench, counts, draw, relative_error

import duidd
from duidd.core import constellation
from duidd.core.air.transmit import received
from duidd.registry.conformance.subject import nudged

LAYERED = "[schedule=layered,rule=offset]"
POINTS, LABELS = constellation(4).astype(complex), np.array(list(itertools.product((0, 1), repeat=4)))


def detect(kind, y, h, prior, user, values):
    """One user's LLRs from whitened y [symbol, subcarrier, antenna] and a flat h, with no Gram matrix."""
    belief = softmax(prior.reshape(len(prior), *y.shape[:2], 4) @ LABELS.T, axis=-1)
    mean = belief @ POINTS
    variance = belief @ np.abs(POINTS) ** 2 - np.abs(mean) ** 2
    if kind == "block_pic":
        variance = np.broadcast_to(variance.mean(axis=1, keepdims=True), variance.shape)
    others, llr = np.delete(h, user, 1), []
    for t, s in np.ndindex(y.shape[:2]):
        cleaned = y[t, s] - others @ np.delete(mean[:, t, s], user)
        disturbance = others * np.delete(variance[:, t, s], user) @ others.conj().T
        disturbance = np.eye(len(h)) + values.get("detector.kappa", 1) * disturbance
        w = h[:, user] if kind == "mf_pic" else np.linalg.solve(disturbance, h[:, user])
        gain = (w.conj() @ h[:, user]).real
        distance = (
            np.abs(w.conj() @ cleaned / gain - POINTS) ** 2 * gain**2 / (w.conj() @ disturbance @ w).real
        )
        llr += [distance[bit == 0].min() - distance[bit == 1].min() for bit in LABELS.T]
    return np.array(llr)


def receive(y, h, graph, detectors, values, order, group):
    users = h.shape[1]
    sinr = 1 / np.linalg.inv(h.conj().T @ h + np.eye(users)).diagonal().real - 1
    turns = sorted(range(users), key=lambda user: -sinr[user] * (order == "strongest"))
    inputs, posteriors = np.zeros((2, users, len(graph.sent)))
    info, messages = np.zeros((users, len(graph.info))), [{} for _ in range(users)]
    for stage, kind in enumerate(detectors, 1):
        own = {
            name.partition(".")[2]: value
            for name, value in values.items()
            if name.startswith(f"stage{stage}.")
        }
        for start in range(0, users, group):
            prior = own["exchange.alpha"] * posteriors - own["exchange.beta"] * inputs
            for user in turns[start : start + group]:
                extrinsic = detect(kind, y, h, prior, user, own)
                inputs[user] = own["exchange.delta"] * extrinsic - own["exchange.epsilon"] * prior[user]
                posteriors[user], info[user] = decode(graph, inputs[user], messages[user], own)
    return info


@pytest.mark.parametrize(
    ("order", "group", "detectors"),
    [
        ("strongest", 1, ["block_pic", "mmse_pic"]),
        ("index", 1, ["mmse_pic", "mf_pic"]),
        ("strongest", 2, ["mf_pic", "block_pic"]),
    ],
)
def test_against_a_slow_program(order, group, detectors):
    setup = bench(users=3)
    receiver = setup.receiver(
        f"serial[order={order},group={group}] " + " ".join(f"{each} ldpc:2{LAYERED}" for each in detectors)
    )
    samples, values = draw(setup, 0.0), nudged(receiver)
    whitened = zip(
        received(samples) / samples.n0[0] ** 0.5, samples.h[:, 0, 0] / samples.n0[0] ** 0.5, strict=True
    )
    expected = [receive(*frame, setup.link.code.graph, detectors, values, order, group) for frame in whitened]
    assert relative_error(receiver.run(setup.new_engine(), samples, values).info, expected) < 1e-4


@pytest.mark.parametrize("detector", ["lmmse", "mmse_pic", "block_pic", "loco_pic", "mf_pic", "genie"])
@pytest.mark.parametrize(
    "link", [{"users": 4, "antennas": 3, "csi": "ls"}, {"users": 5, "subcarriers": 7}], ids=str
)
def test_a_row_is_that_of_the_whole_detector(detector, link):
    setup = bench(**link)
    receiver, samples, found = setup.receiver(f"serial ({detector} ldpc:2)*2"), draw(setup, 4.0), []
    for recording in (False, True):  # training takes its rows from the kernels for all users
        (engine := setup.new_engine()).tape.recording = recording
        found.append(receiver.run(engine, samples, nudged(receiver)).info)
    assert 0 < relative_error(*found) < 1e-4


def test_one_group_is_the_papers_schedule():
    found = [
        duidd.simulate(SMALL, f"{each} (mmse_pic ldpc:3)*2", ebno=1, frames=300)
        for each in ("serial[group=2]", "parallel")
    ]
    assert counts(found[0]) == counts(found[1])
    assert found[1].pattern == "mmse_pic ldpc:3 mmse_pic ldpc:3"


def test_it_gains_a_decibel_and_skips_the_users_that_are_done():
    stages = f"(block_pic ldpc:3{LAYERED})*2"
    parallel, serial, whole, easy = (
        duidd.simulate(
            "rayleigh-8x4", f"{scheduler} {stages}", ebno=ebno, frames=3000, seed=7, early_exit=leaving
        ).points[0]
        for scheduler, ebno, leaving in (
            ("", -2.5, True),
            ("serial", -2.5, True),
            ("serial", -2.5, False),
            ("serial", 10, True),
        )
    )
    assert serial.bler_low < 0.01 < parallel.bler_low / 4
    assert serial.block_errors == pytest.approx(whole.block_errors, abs=3)
    assert whole.mean_operations == pytest.approx(duidd.cost("rayleigh-8x4", f"serial {stages}").operations)
    assert serial.mean_iterations < parallel.mean_iterations
    one_iteration = duidd.cost("rayleigh-8x4", f"serial block_pic ldpc:1{LAYERED}").operations
    assert easy.mean_operations == pytest.approx(one_iteration, rel=0.01)


@pytest.mark.slow
def test_a_released_plugin_takes_turns_unchanged():
    files = [ROOT / "examples" / "duidd-plain-pic" / "duidd_plain_pic.py"]
    plugin, built_in = (
        duidd.simulate("rayleigh-8x4", f"serial ({name} ldpc:4)*2", ebno=-2, frames=60, plugins=files).points[
            0
        ]
        for name in ("plain_pic", "mmse_pic")
    )
    assert (plugin.block_errors, plugin.mean_iterations) == pytest.approx(
        (built_in.block_errors, built_in.mean_iterations), rel=0.01
    )
    serial, parallel = (
        duidd.cost("rayleigh-8x4", f"{each} plain_pic ldpc") for each in ("serial[order=index]", "")
    )
    assert serial.detector_mults == 4 * parallel.detector_mults


@pytest.mark.parametrize(
    ("typed", "canonical"),
    [
        (
            "(serial mf_pic ldpc:1)*2 parallel mf_pic ldpc:1",
            "serial mf_pic ldpc:1 mf_pic ldpc:1 parallel mf_pic ldpc:1",
        ),
        ("refine dense serial[group=1] lmmse ldpc:1 ldpc:2", "serial dense refine lmmse ldpc:1 ldpc:2"),
    ],
)
def test_spelling(typed, canonical):
    assert str(bench().receiver(typed).pattern) == str(bench().receiver(canonical).pattern) == canonical


@pytest.mark.parametrize(
    "text",
    [
        "lmmse serial ldpc",
        "serial serial lmmse ldpc",
        "lmmse ldpc serial",
        "serial",
        "serial[group=0] lmmse ldpc",
    ],
)
def test_misplaced_steps(text):
    with pytest.raises(duidd.InputError, match=r"must follow|ends with a decoder|group"):
        bench().receiver(text)
