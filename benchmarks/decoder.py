"""A decoder alone, on one thread and with no early exit."""

import time

import duidd.api.common
from duidd.core.air import layout
from duidd.core.engines.kernels.attach import Goal
from duidd.core.engines.kernels.tape import Tape
from duidd.core.interfaces.randomness import Purpose

SUBCARRIERS = {1200: 60, 8448: 423}  # for a rate of a half


def timer(decoder: str, k: int):
    """A function that runs for some seconds and gives information Mb/s."""
    bench = duidd.api.common.Context({}).bench({"subcarriers": SUBCARRIERS[k], "code": {"k": k}})
    receiver, samples = bench.receiver(f"lmmse {decoder}"), bench.link.draw(0, Purpose.TUNE, 0, 25, 0.0)
    values = receiver.starting_values()
    llr = receiver.run(bench.new_engine(), samples, values).extrinsic()
    (block, params), planes = (
        receiver.parameters.bind(receiver.steps[-1], values),
        layout.llr_planes(llr, bench.link.shape),
    )

    def rate(seconds: float) -> float:
        start, bits = time.perf_counter(), 0
        while time.perf_counter() - start < seconds:
            bits += block.decode_kernel(Tape(), planes, None, params, Goal(last=True, state=False))[
                0
            ].info.size
        return bits / (time.perf_counter() - start) / 1e6

    rate(0.01)
    return rate
