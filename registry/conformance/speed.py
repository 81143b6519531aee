"""A report more than a check: how fast a detector is, what it runs on, and why."""

import timeit
from dataclasses import replace
from typing import cast

from duidd.core.air.samples import Samples
from duidd.core.engines.kernels.engine import KernelEngine
from duidd.core.engines.kernels.plan import KernelPlan
from duidd.core.graph.receiver import Receiver
from duidd.core.patterns.syntax import Word
from duidd.core.support.frameworks import NAMES
from duidd.core.support.progress import notices_muted
from duidd.registry.conformance.subject import Subject, draw, uses_kernel

_PEER = "mmse_pic"
_FRAMES = 20
_PAPERS_GRID = {
    "subcarriers": 60,
    "data_symbols": 10,
}  # on the checks' own small one, Python's time would rule


def _seconds(receiver: Receiver, samples: Samples) -> float:
    """The best of three runs, of which the first may have to compile."""
    engine, values = KernelEngine(samples.link), receiver.starting_values()
    with notices_muted():
        return min(timeit.repeat(lambda: receiver.run(engine, samples, values), number=1, repeat=3))


def speed(subject: Subject) -> str:
    if uses_kernel(subject.block):
        return "it has a kernel"
    link = subject.link() if subject.overrides else subject.link(**_PAPERS_GRID)
    peer = replace(subject, block=subject.catalog.find(_PEER), word=Word(_PEER, None, {}, 0))
    receiver, samples = subject.receiver(link), draw(link, 3.0, frames=_FRAMES)
    ratio = _seconds(peer.receiver(link), samples) / _seconds(receiver, samples)
    measured = f"a receiver with it has {ratio:.2g} times the speed of one with {_PEER}"
    plan = cast(KernelPlan, receiver.plan_for(KernelEngine(link.shape)))
    for step, way in plan.detectors.items():
        if way.route and way.route.untraced:
            framework = NAMES[step.framework]
            return f"{measured}; it runs in {framework} and not on the kernels: {way.route.untraced}"
    return f"{measured}; it runs on the kernels"
