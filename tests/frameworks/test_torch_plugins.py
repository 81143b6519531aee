"""Detectors and refiners in PyTorch, held to their twins in TensorFlow."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from slots import scenario
from support import (
    ROOT,
    SMALL,
    SMALL_TOML,
    bench,
    complex_normal,
    counts,
    draw,
    engines_differ,
    flat,
    relative_error,
)

import duidd
from duidd import core
from duidd.core import tf
from duidd.core.engines import ENGINES
from duidd.core.engines.kernels import bridge
from duidd.plugins.losses.bce import BinaryCrossEntropy

GRAPH_EP = ROOT / "examples" / "duidd-graph-ep" / "duidd_graph_ep.py"
SMOOTH = "ldpc:2[rule=sumproduct]"
H = complex_normal(3, 5, 2).astype(np.complex64)
GRAM, SYMBOLS = H.conj().swapaxes(1, 2) @ H, H[:, 0]
LLR, POSITIVE = complex_normal(3, 2, 4, seed=1).real.astype(np.float32), np.abs(H[:, 1])
HELPERS = {
    "abs2": (SYMBOLS,),
    "diagonal": (GRAM,),
    "inverse": (GRAM,),
    "solve": (GRAM, SYMBOLS),
    "matvec": (GRAM, SYMBOLS),
    "scale": (SYMBOLS, POSITIVE),
    "mmse_filter": (GRAM, POSITIVE),
    "matched_filter": (GRAM, POSITIVE),
    "moments": (LLR, (2, 4)),
    "axis_moments": (LLR,),
    "posterior": (SYMBOLS, POSITIVE, LLR, (2, 4)),
    "axis_posterior": (SYMBOLS.real, POSITIVE, LLR),
    "demap": (SYMBOLS, POSITIVE, (6, 4)),
    "axis_demap": (SYMBOLS.real, POSITIVE, 8),
    "noise_precision": (GRAM[None, None], 7),
}


@pytest.mark.parametrize("name", HELPERS)
def test_the_helpers_take_torch_tensors(name):
    def results(convert):
        given = [convert(each) if isinstance(each, np.ndarray) else each for each in HELPERS[name]]
        return tf.nest.flatten(getattr(core, name)(*given))

    for found, expected in zip(
        results(lambda each: torch.tensor(each, requires_grad=True)), results(tf.constant), strict=True
    ):
        assert found.requires_grad
        assert found.numpy(force=True) == pytest.approx(expected.numpy(), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    "link",
    [SMALL | {"csi": "ls"}, scenario("mixed", interferers=[{"inr_db": 5}]) | {"pusch": {"n_size_bwp": 2}}],
)
def test_the_untrained_example_is_ep_with_its_gradients(link):
    duidd.plugins_list(plugins=[GRAPH_EP])
    setup, found = bench(link), []
    samples, loss = draw(setup, 2.0), BinaryCrossEntropy(core.Options(), setup.link.shape)
    for name in ("ep", "graph_ep"):
        receiver = setup.receiver(f"irc {name}:2 {SMOOTH} serial refine {name}:2 {SMOOTH}")
        found.append(
            receiver.loss_and_gradient(
                ENGINES["kernels"](setup.link.shape), samples, receiver.starting_values(), loss
            )
        )
    (expected_loss, expected), (found_loss, gradient) = found
    both = expected.keys() & gradient.keys()
    assert found_loss == pytest.approx(expected_loss, rel=1e-3)
    assert relative_error(flat(gradient, both), flat(expected, both)) < 1e-2
    assert np.any(gradient["shared.graph_ep.corrector.read_out.weight"])


class Remembering(core.TorchDetector):
    """A recurrent layer that is built late, a complex parameter, a buffer, dropout and a state."""

    name, extrinsic, mixes_modulations = "remembering", False, True

    def __init__(self, options, link, place):
        super().__init__(options, link, place)
        self.layers = [torch.nn.LazyLinear(3), torch.nn.Dropout(), torch.nn.GRUCell(3, 2)]
        self.layers[0].register_buffer("offset", torch.randn(3))
        self.turn = torch.nn.Parameter(torch.tensor(1 + 0.01j))

    def detect(self, observation, prior, params, state):
        first, dropout, cell = self.layers
        estimate = self.turn * core.matvec(observation.lmmse_filter, observation.matched)
        features = dropout(first(prior.mul_(0.1)) + first.offset).reshape(-1, 3)
        memory = cell(features, None if state is None else state["memory"].reshape(-1, 2))
        memory = memory.reshape(*estimate.shape, 2)
        estimate = estimate + 0.1 * torch.view_as_complex(memory)
        return core.demap(estimate, observation.lmmse_precision, self.link.modulation), {"memory": memory}

    def cost(self):
        return core.Cost(detector_mults=100 * self.link.coherence)


@pytest.mark.parametrize("link", [SMALL | {"csi": "ls"}, scenario("mixed")], ids=["paper", "uplink"])
def test_both_engines_agree(link):
    duidd.register(Remembering)
    llr, gradient, _ = engines_differ(bench(link), f"serial (remembering {SMOOTH})*2")
    assert llr < 1e-4
    assert gradient < 1e-2


def test_it_is_trained_saved_and_loaded_whatever_the_threads():
    duidd.register(Remembering)
    settings = {"steps": 3, "recipe": "paper", "seed": 4}
    one, two = (
        duidd.train(SMALL, "(remembering ldpc:2)*2", threads=threads, **settings) for threads in (1, 2)
    )
    stored = [json.loads(Path(each.weights).read_text())["parameters"] for each in (one, two)]
    assert stored[0] == stored[1]
    assert stored[0]["stage1.detector.turn"] != pytest.approx([1, 0.01], abs=1e-4)
    assert np.shape(stored[0]["stage2.detector.layers.0.weight"]) == (3, 4)
    with bridge.uncompiled():
        found = [
            duidd.simulate(SMALL, weights=one.weights, ebno=0, frames=20, engine=name) for name in ENGINES
        ]
    assert counts(found[0]) == counts(found[1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["detector", "refiner"])
def test_the_scaffolds_keep_the_contract(kind):
    new = duidd.plugins_new(kind, f"torch_{kind}", framework="torch")
    report = duidd.plugins_check(f"torch_{kind}", plugins=[new.module])
    assert report.passed, report.checks


def test_a_wrong_result_is_named():
    @duidd.register
    class InDoubles(Remembering):
        name = "in_doubles"

        def detect(self, observation, prior, params):
            return prior.double()

    with pytest.raises(core.DuiddError, match=r"'in_doubles' returned float64.*must return float32"):
        duidd.simulate(SMALL, "in_doubles ldpc:1", ebno=0, frames=1)


@pytest.mark.slow
def test_it_is_searched_on_workers():
    effort = "trials=2\nsteps=2\nfinal_steps=2\nframes=60\nfinal_frames=60\nfinalists=1\nmax_stages=1\n"
    Path("study.toml").write_text(
        f'target_bler=0.2\nblocks="graph_ep ldpc"\n{effort}[scenario]\n{SMALL_TOML}'
    )
    found = duidd.search("study.toml", plugins=[GRAPH_EP], workers=1, study="in-torch")
    assert "graph_ep" in found.best.pattern
    assert "shared.graph_ep.corrector.update.weight" in Path(found.best.weights).read_text()
