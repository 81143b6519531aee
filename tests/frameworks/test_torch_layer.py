"""A receiver as a `torch.nn.Module`, held to the Keras layer."""

import copy
import subprocess
import sys

import numpy as np
import pytest
import torch
from slots import scenario
from support import SMALL, TWO_STAGES, bench, draw, relative_error

import duidd
from duidd.core import tf
from duidd.core.air.transmit import received

SMOOTH = "ldpc:2[rule=sumproduct]"  # whose gradient has no ties
CASES = {
    "paper": (SMALL, f"lmmse {SMOOTH} mmse_pic {SMOOTH}", {}),
    "uplink": (scenario("mixed"), f"serial refine mmse_pic {SMOOTH}", {}),
    "early exit": (SMALL, f"lmmse {SMOOTH} mmse_pic {SMOOTH}", {"early_exit": True}),
}


def inputs_of(link, frames=3):
    samples = draw(bench(link), 3.0, frames)
    arrays = {"y": received(samples), "h": samples.estimate.h, "n0": samples.n0}
    if samples.err_var is not None:
        arrays |= {"err_var": samples.err_var, "y_pilots": samples.y_pilots()}
    return {name: np.array(each) for name, each in arrays.items()}, samples.info_bits


@pytest.mark.parametrize("case", CASES)
def test_outputs_and_gradients_are_the_keras_layers(case):
    link, pattern, settings = CASES[case]
    arrays, _ = inputs_of(link, 18 if case == "paper" else 2)
    layer, module = (
        duidd.layer(link, pattern, framework=each, **settings) for each in ("tensorflow", "torch")
    )
    tensors = {name: tf.constant(each) for name, each in arrays.items()}
    with tf.GradientTape() as tape:
        tape.watch(tensors)
        expected = layer(**tensors)
        loss = tf.reduce_sum(tf.tanh(expected / 8))
    by_weights, by_inputs = tape.gradient(
        loss, [dict(layer.parameters), tensors], unconnected_gradients="zero"
    )
    for watched in ((), ("y", "h")):
        given = {name: torch.tensor(each, requires_grad=name in watched) for name, each in arrays.items()}
        module.zero_grad()
        torch.tanh((found := module(**given)) / 8).sum().backward()
        assert relative_error(found.detach(), expected) < 1e-3
        ours = np.concatenate([each.grad for each in module.by_name.values()], axis=None)
        theirs = np.concatenate(
            [tf.convert_to_tensor(by_weights[name]) for name in module.by_name], axis=None
        )
        assert relative_error(ours, theirs) < 1e-2
        assert all(
            relative_error(given[name].grad.resolve_conj(), by_inputs[name]) < 1e-2 for name in watched
        )


def test_it_trains_in_a_torch_loop_and_its_weights_load_anywhere():
    arrays, bits = inputs_of(SMALL, 40)
    module, losses = duidd.layer(SMALL, TWO_STAGES, framework="torch"), []
    optimiser, untrained = torch.optim.Adam(module.parameters(), 0.03), copy.deepcopy(module)
    for _ in range(15):
        loss = torch.nn.functional.binary_cross_entropy_with_logits(
            module(**arrays), torch.tensor(bits).float()
        )
        optimiser.zero_grad()
        loss.backward(retain_graph=True)
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < 0.9 * losses[0]
    module.save_receiver("trained.json")
    untrained.load_state_dict(module.state_dict())
    with torch.inference_mode():
        assert torch.equal(untrained(**arrays), module(**arrays))
        assert (
            relative_error(
                duidd.receive(
                    SMALL, arrays | {"h": arrays["h"][:, 0].repeat(12, 1)}, weights="trained.json"
                ).arrays["info_llr"],
                module(**arrays).numpy(),
            )
            < 1e-4
        )
    with pytest.raises(duidd.InputError, match="y has the shape"):
        module(arrays["y"][:, 1:], arrays["h"], 1.0)


def run(code):
    return subprocess.run(
        [sys.executable, "-c", f"import sys, duidd\n{code}"], capture_output=True, text=True
    )


def test_it_needs_no_tensorflow():
    code = f"""
import torch
module = duidd.layer({SMALL}, "{TWO_STAGES}", framework="torch")
module(torch.randn(2, 4, 12, 4) + 1j, torch.randn(2, 12, 4, 2) + 1j, 0.1).sum().backward()
print("tensorflow" in sys.modules, any(each.grad.any() for each in module.parameters()))
"""
    assert run(code).stdout.split() == ["False", "True"]


def test_without_torch_one_message_names_the_extra(cli):
    cli("plugins", "new", "detector", "mine", "--framework=torch")
    code = f"""
sys.modules["torch"] = None
for ask in (
    lambda: duidd.layer({SMALL}, "{TWO_STAGES}", framework="torch"),
    lambda: duidd.cost({SMALL}, "mine ldpc:2", plugins=["duidd-mine/duidd_mine.py"]),
):
    try:
        ask()
    except duidd.InputError as error:
        print(error)
"""
    assert run(code).stdout.count("duidd[torch]") == 2
