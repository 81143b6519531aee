"""The uplink with users in turn and HARQ, against a slow program that shares no code with the receiver."""

import numpy as np
import pytest
from slots import uplink
from slow_receiver import decode
from support import relative_error

from duidd.core import bit_table, constellation
from duidd.core.air.samples import Harq
from duidd.core.air.transmit import received
from duidd.core.interfaces.randomness import Purpose
from duidd.registry.conformance.subject import nudged
from duidd.studies.simulation.harq import soft_buffers

PATTERN = "serial[order=index] (mmse_pic ldpc:2[schedule=layered,rule=offset])*2"


def detect(y, h, prior, stream, bits):
    """MMSE-PIC for one stream, from whitened y [element, antenna] and `prior` [stream, element, bit]."""
    means, variances = [], []
    for llr, count in zip(prior, bits, strict=True):
        belief = np.exp((weights := llr[:, :count] @ bit_table(count).T) - weights.max(axis=1, keepdims=True))
        belief /= belief.sum(axis=1, keepdims=True)
        means.append(belief @ constellation(count))
        variances.append(belief @ np.abs(constellation(count)) ** 2 - np.abs(means[-1]) ** 2)
    others, llr = np.delete(np.arange(len(bits)), stream), np.zeros(prior.shape[1:])
    for element, (sample, channel) in enumerate(zip(y, h, strict=True)):
        cleaned = sample - channel[:, others] @ np.array(means)[others, element]
        disturbance = channel[:, others] * np.array(variances)[others, element] @ channel[:, others].conj().T
        w = np.linalg.solve(disturbance + np.eye(len(sample)), channel[:, stream])
        gain = (w.conj() @ channel[:, stream]).real
        distance = gain * np.abs(w.conj() @ cleaned / gain - constellation(bits[stream])) ** 2
        for place, bit in enumerate(bit_table(bits[stream]).T):
            llr[element, place] = distance[bit == 0].min() - distance[bit == 1].min()
    return llr


def receive(link, y, h, values, version, soft):
    """One frame. Returns each user's information LLRs, and its soft buffer afterwards."""
    bits, shape = link.shape.modulation, (link.shape.users, len(y), -1)
    inputs, posteriors, prior = np.zeros((3, link.shape.users, link.shape.n))
    places, infos, heard = [each.places[version] for each in link.maps], {}, {}
    for each, own, buffer in zip(link.maps, places, soft, strict=True):
        prior[each.streams] = buffer[own] * each.signs
    messages = [{} for _ in link.maps]
    for stage in ("stage1.", "stage2."):
        own = {name.removeprefix(stage): value for name, value in values.items() if name.startswith(stage)}
        for user, each in enumerate(link.maps):
            if user or stage == "stage2.":
                known = own["exchange.alpha"] * posteriors - own["exchange.beta"] * inputs
                renewed = link.maps[0].streams if stage == "stage1." else slice(None)
                prior[renewed] = (known * link.carries_bit)[renewed]
            extrinsic = np.array(
                [detect(y, h, prior.reshape(shape), stream, bits).ravel() for stream in each.streams]
            )
            inputs[each.streams] = (
                own["exchange.delta"] * extrinsic - own["exchange.epsilon"] * prior[each.streams]
            )
            combined, heard[user] = soft[user].copy(), soft[user].copy()
            np.add.at(combined, places[user], inputs[each.streams] * each.signs)
            np.add.at(heard[user], places[user], extrinsic * each.signs)
            posterior, infos[user] = decode(each.code.graph, combined, messages[user], own)
            posteriors[each.streams] = posterior[places[user]] * each.signs
    return infos, list(heard.values())


@pytest.mark.parametrize("engine", ["kernels", pytest.param("tensorflow", marks=pytest.mark.slow)])
def test_two_transmissions(engine):
    setup = uplink("mixed", engine, csi="perfect", **{"pusch.rv_sequence": [0, 2], "pusch.n_size_bwp": 1})
    link, receiver = setup.link, setup.receiver(PATTERN)
    values, harq, soft = nudged(receiver), None, [np.zeros(each.code.link.n) for each in link.maps]
    for attempt in range(2):
        samples = link.draw_numbered(3, Purpose.EVALUATE, np.arange(1), 0.0, harq=harq)
        (instance := setup.new_engine()).jit = False
        reception, deviation = receiver.run(instance, samples, values), samples.n0[0] ** 0.5
        y, h = received(samples).reshape(-1, 4) / deviation, samples.h.reshape(-1, 4, 3) / deviation
        infos, soft = receive(link, y, h, values, attempt, soft)
        for user, expected in infos.items():
            assert relative_error(np.asarray(reception.info)[0, user, : len(expected)], expected) < 1e-3
        harq = Harq.of(link.maps, 1, np.ones((1, 2), int), soft_buffers(link, reception.extrinsic(), harq))
