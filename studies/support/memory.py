"""How much memory a batch of frames takes."""

from duidd.core.graph.receiver import Receiver

BATCH_BYTES = 2**26  # with under half, threads queue for Python; over twice gains nothing
ALL_BATCHES_BYTES = 2**29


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
    floats += 4 * shape.subcarriers * shape.antennas**2 * any(step.place.coloured for step in receiver.steps)
    return 4 * floats
