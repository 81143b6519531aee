"""Each built-in exchange as weighted sums."""

from collections.abc import Callable, Sequence

import numpy as np

from duidd.core import Exchange, Params, StageLLRs
from duidd.core.engines.kernels.attach import stands_in_for
from duidd.core.engines.kernels.mix import Term, mix
from duidd.core.engines.kernels.tape import Tape
from duidd.plugins.exchanges.dense import Dense
from duidd.plugins.exchanges.extrinsic import Extrinsic
from duidd.plugins.exchanges.linear import Linear

Llrs = Callable[[], np.ndarray]
History = Sequence[StageLLRs[Llrs]]


def _each_stage(tape: Tape, weights: np.ndarray, history: History, name: str) -> list[Term]:
    return [(tape.pick(weights, i), getattr(stage, name)) for i, stage in enumerate(history)]


@stands_in_for(Linear, "prior")
def linear_prior(block: Exchange, tape: Tape, history: History, params: Params) -> np.ndarray:
    last = history[-1]
    return mix(tape, [(params["alpha"], last.posterior)], [(params["beta"], last.decoder_input)])


@stands_in_for(Linear, "decoder_input")
def linear_input(
    block: Exchange, tape: Tape, history: History, prior: Llrs, new: Llrs, params: Params
) -> np.ndarray:
    return mix(tape, [(params["delta"], new)], [(params["epsilon"], prior)])


@stands_in_for(Extrinsic, "prior")
def scaled_prior(block: Exchange, tape: Tape, history: History, params: Params) -> np.ndarray:
    last = history[-1]
    return mix(tape, [(params["alpha"], last.posterior)], [(params["alpha"], last.decoder_input)])


@stands_in_for(Extrinsic, "decoder_input")
def scaled_input(
    block: Exchange, tape: Tape, history: History, prior: Llrs, new: Llrs, params: Params
) -> np.ndarray:
    return mix(tape, [(params["delta"], new)], [(np.zeros((), np.float32), new)])


@stands_in_for(Dense, "prior")
def dense_prior(block: Exchange, tape: Tape, history: History, params: Params) -> np.ndarray:
    posteriors = _each_stage(tape, params["alpha"], history, "posterior")
    return mix(tape, posteriors, _each_stage(tape, params["beta"], history, "decoder_input"))


@stands_in_for(Dense, "decoder_input")
def dense_input(
    block: Exchange, tape: Tape, history: History, prior: Llrs, new: Llrs, params: Params
) -> np.ndarray:
    earlier = _each_stage(tape, params["omega"], history, "extrinsic")
    return mix(tape, [(params["delta"], new), *earlier], [(params["epsilon"], prior)])
