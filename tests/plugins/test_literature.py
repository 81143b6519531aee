"""`oamp` and `lama` against their papers' equations, written with whole matrices."""

import ast

import numpy as np
import pytest
from scipy.special import softmax
from support import ROOT, bench, draw, relative_error

from duidd import core
from duidd.core.air.transmit import received
from duidd.registry.conformance.subject import nudged
from duidd.registry.conformance.trial import Trial, beliefs

POINTS, LABELS = core.constellation(4).astype(complex), core.bit_table(4)


def denoise(r, tau2, prior):
    belief = softmax(prior @ LABELS.T - np.abs(r[:, None] - POINTS) ** 2 / np.reshape(tau2, (-1, 1)), axis=1)
    return belief @ POINTS, belief @ np.abs(POINTS) ** 2 - np.abs(belief @ POINTS) ** 2


def oamp(y, h, prior, p):
    (antennas, users), (x, variance) = h.shape, denoise(np.zeros(len(prior)), np.inf, prior)
    v2 = variance.mean()
    for t in range(3):
        w = v2 * h.conj().T @ np.linalg.inv(v2 * h @ h.conj().T + np.eye(antennas))
        w *= users / np.trace(w @ h)
        r, c = x + p["gamma"][t] * w @ (y - h @ x), np.eye(users) - p["theta"][t] * w @ h
        tau2 = (np.sum(np.abs(c) ** 2) * v2 + p["theta"][t] ** 2 * np.sum(np.abs(w) ** 2)) / users
        if t < 2:
            x = p["phi"][t] * (denoise(r, tau2, prior)[0] - p["xi"][t] * r)
            v2 = max((np.sum(np.abs(y - h @ x) ** 2) - antennas) / np.sum(np.abs(h) ** 2), 1e-6)
    return r, np.full(users, tau2)


def lama(y, h, prior, p):
    gain, (s, variance) = np.sum(np.abs(h) ** 2, 0), denoise(np.zeros(len(prior)), np.inf, prior)
    residual, w = y - h @ s, gain @ variance / len(y)
    for t in range(3):
        z, tau2 = s + h.conj().T @ residual / gain, (1 + w) / (gain * p["confidence"][t])
        if t < 2:
            s, variance = denoise(z, tau2, prior)
            residual = y - h @ s + gain @ variance / len(y) / (1 + w) * residual
            w = p["damping"][t] * w + (1 - p["damping"][t]) * gain @ variance / len(y)
    return z, tau2


@pytest.mark.slow
@pytest.mark.parametrize("peer", [oamp, lama], ids=lambda peer: peer.__name__)
def test_equations(peer):
    setup = bench(users=3, antennas=6)
    receiver, samples = setup.receiver(f"lmmse ldpc:1 {peer.__name__}:3 ldpc:1"), draw(setup, 0.0, 1)
    bound, prior = (
        receiver.parameters.bind(receiver.stages[1].detector, nudged(receiver)),
        beliefs(samples, 1),
    )
    y, h = (each / samples.n0[0] ** 0.5 for each in (received(samples).reshape(48, 6), samples.h[0, 0, 0]))
    expected = np.empty((3, 48, 4))
    for element in range(48):
        z, tau2 = peer(y[element], h.astype(complex), prior.reshape(3, 48, 4)[:, element], bound.params)
        distance = (np.abs(z[:, None] - POINTS) ** 2 / tau2[:, None])[..., None]
        expected[:, element] = np.where(LABELS, np.inf, distance).min(1) - np.where(
            LABELS, distance, np.inf
        ).min(1)
    assert relative_error(Trial(bound, None, setup.link)(samples, prior), expected.reshape(1, 3, -1)) < 1e-3


@pytest.mark.parametrize(
    "path",
    [
        "plugins/detectors/oamp.py",
        "plugins/detectors/lama.py",
        "examples/duidd-neural-pic/duidd_neural_pic.py",
    ],
)
def test_they_use_public_names_alone(path):
    nodes = list(ast.walk(ast.parse((ROOT / path).read_text("utf-8"))))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module.startswith("duidd")]
    used = {alias.name for node in imports for alias in node.names}
    used |= {
        node.attr for node in nodes if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "core"
    }
    assert used <= {"core", *core.__all__}
