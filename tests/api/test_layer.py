"""A receiver inside the user's own TensorFlow."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, SMALL, bench, draw, relative_error

import duidd
from duidd.core import tf
from duidd.core.air.transmit import received
from duidd.core.support.sionna_versions import import_sionna

pytestmark = pytest.mark.slow
SCENARIO, PATTERN = (
    SMALL | {"csi": "ls"},
    "lmmse ldpc:1[rule=sumproduct] serial refine mmse_pic ldpc:1[rule=sumproduct]",
)


@pytest.fixture
def capture():
    samples = draw(bench(SCENARIO))
    return {"y": received(samples), "h": samples.h[:, 0], "n0": samples.n0, "err_var": samples.err_var[:, 0]}


def test_it_equals_the_kernels_and_passes_gradients(capture):
    layer, expected = (
        duidd.layer(SCENARIO, PATTERN),
        duidd.receive(SCENARIO, capture, PATTERN).arrays["info_llr"],
    )
    inputs = {name: tf.constant(each) for name, each in capture.items()}
    with tf.GradientTape() as tape:
        tape.watch(inputs)
        llr = layer(*inputs.values())
    gradients, trained = tape.gradient(llr, [inputs, layer.trainable_variables])
    assert relative_error(llr, expected) < 1e-4
    assert all(each is not None for each in trained)
    assert len(trained) == len(bench(SCENARIO).receiver(PATTERN).parameters)
    for name in ("y", "h"):
        step = 3e-4 * gradients[name].numpy() / np.abs(gradients[name]).max()
        ends = [
            duidd.receive(SCENARIO, capture | {name: capture[name] + sign * step}, PATTERN)
            for sign in (1, -1)
        ]
        change = np.sum(ends[0].arrays["info_llr"] - ends[1].arrays["info_llr"], dtype=float) / 2
        assert np.vdot(gradients[name], step).real == pytest.approx(change, rel=0.05)
    tiny = {name: each * (1e-8 if name in "yh" else 1e-16) for name, each in capture.items()}
    assert relative_error(layer(**tiny), expected) < 1e-4


def test_under_tf_function_with_any_batch_and_saved(capture):
    layer, (y, h) = duidd.layer(SMALL, "lmmse ldpc:2"), (capture[name] for name in "yh")
    specs = [tf.TensorSpec([None, *each.shape[1:]], tf.complex64) for each in (y, h)]
    traced = tf.function(lambda y, h: layer(y, h, 0.5), input_signature=specs)
    layer.parameters["stage1.decoder.mu"].assign([0.25, 2])
    layer.save_receiver("saved.json")
    assert json.loads(Path("saved.json").read_text())["parameters"]["stage1.decoder.mu"] == [0.25, 1]
    layer.parameters["stage1.decoder.mu"].assign([0.25, 1])
    expected = duidd.receive(SMALL, {"y": y, "h": h, "n0": 0.5}, weights="saved.json").arrays["info_llr"]
    assert relative_error(traced(y, h), expected) < 1e-4
    assert relative_error(duidd.layer(SMALL, weights="saved.json")(y[:1], h[:1], 0.5), expected[:1]) < 1e-4
    with pytest.raises(duidd.InputError, match="h has the shape"):
        layer(y, h[..., :1], 0.5)


def test_sionnas_axes(capture):
    y, h = (
        np.zeros((3, 1, 4, 8, 12), np.complex64),
        capture["h"].transpose(0, 2, 3, 1)[:, None, :, :, None, None],
    )
    y[:, 0, :, bench().link.estimator.pilots.data_symbols] = capture["y"].transpose(1, 0, 3, 2)
    expected = duidd.layer(SMALL, "lmmse ldpc:2")(capture["y"], capture["h"], capture["n0"])
    found = duidd.layer(SMALL, "lmmse ldpc:2", layout="sionna")(y, np.repeat(h, 8, -2), capture["n0"])
    assert relative_error(found, expected.numpy()) < 1e-4


def test_the_example_fine_tunes_in_a_stock_sionna_link():
    import_sionna("phy")
    example = runpy.run_path(ROOT / "examples" / "sionna_link.py")
    trained = duidd.train(example["SCENARIO"], "lmmse ldpc:2 mmse_pic ldpc:2", steps=5)
    before, after = example["main"](trained.weights, steps=20)
    assert after < 0.9 * before < 0.2
    assert json.loads(Path("fine-tuned.json").read_text())["parameters"] != trained.parameters
    assert duidd.cost(example["SCENARIO"], weights="fine-tuned.json").stages == 2
