"""How much memory a batch of frames takes, and so how large it may be."""

import math

from duidd.core.graph.engine import Batching
from duidd.core.graph.receiver import Receiver
from duidd.core.support.limits import memory_available

BATCH_BYTES = 2**26  # with under half, threads queue for Python; over twice gains nothing
ALL_BATCHES_BYTES = 2**29
_FEW_FRAMES = 10  # in a batch of large frames; fewer cost more in Python, and more fall out of the cache


def frame_bytes(receiver: Receiver, training: bool = False) -> int:
    """Of one frame of the receiver's link, on the kernels."""
    link, stages = receiver.link, len(receiver.stages)
    shape = link.shape
    moving = any(step.link.time_varying for step in receiver.steps)
    places = shape.resource_elements if moving else shape.subcarriers
    floats = 2 * shape.resource_elements * (shape.antennas + 4 * shape.users)
    codes = [each.code for each in link.maps]
    edges = sum(code.link.users * (code.graph.edge_count if code.graph else 0) for code in codes)
    floats += shape.users * 4 * stages * shape.n + edges * (stages if training else 1)
    estimates = 1 + sum(len(stage.refiners) for stage in receiver.stages) * (2 if training else 0.5)
    floats += round(6 * estimates * places * shape.users * (shape.antennas + shape.users))
    if interferers := len(link.scenario.interferers):
        told = 0 if link.estimated else 8 * shape.antennas  # the covariance and its inverse
        floats += 4 * shape.resource_elements * shape.antennas * (interferers + told)
    if link.blocks_on_air:  # the whole grid, and in training each stage's elements and samples
        floats += 4 * shape.resource_elements * (shape.users + shape.antennas) * (stages if training else 1)
    floats += 4 * shape.subcarriers * shape.antennas**2 * any(step.place.coloured for step in receiver.steps)
    return 4 * floats


def _bytes_on(engine: Batching, receiver: Receiver, training: bool) -> int:
    kept = 8 + (math.ceil(receiver.cost().latency_iterations) if training else 1) if engine.keeps_all else 1
    return kept * frame_bytes(receiver, training) * math.ceil(receiver.link.widest_frame)


def batching(receiver: Receiver, engine: Batching, threads: int, training: bool) -> tuple[int, int]:
    """Frames a batch, and as many of the `threads` as memory allows."""
    size = _bytes_on(engine, receiver, training)
    if not engine.threads:
        return max(1, min(engine.most_frames, ALL_BATCHES_BYTES // size)), 1
    if training:  # gradients round by batch, so the threads have no say
        is_whole = receiver.parameters.buffers  # batch normalisation is defined on the whole batch
        frames = min(BATCH_BYTES // size, engine.most_frames if is_whole else engine.shard)
    else:
        share = max(ALL_BATCHES_BYTES // threads, BATCH_BYTES // 2)
        frames = min(share // size, max(2 * BATCH_BYTES // size, _FEW_FRAMES), engine.most_frames)
    frames = max(1, frames - frames % 10 * (frames > 10))  # definitions among kernels take ten at a time
    return frames, max(1, min(threads, ALL_BATCHES_BYTES // (size * frames)))


def most_frames(receiver: Receiver, engine: Batching, threads: int) -> int:
    """The largest batch that a user may ask for: one whose threads fit in memory."""
    frames, threads = batching(receiver, engine, threads, False)
    return max(frames, memory_available() // (2 * threads * _bytes_on(engine, receiver, False)))
