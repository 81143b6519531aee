"""Recorded slots through a receiver, with the channel and the noise estimated from the DMRS."""

import functools
from dataclasses import replace

import numpy as np

from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.link.noise_level import estimate_noise
from duidd.core.link.pusch.dmrs import DmrsLayout
from duidd.core.link.pusch.link import PuschLink
from duidd.core.link.samples import Samples
from duidd.core.support.progress import log, progress
from duidd.studies.recordings.reading import Recording
from duidd.studies.setup.bench import Bench
from duidd.studies.setup.scenarios import load_scenario
from duidd.studies.support.threads import thread_map

_LEAST_NOISE = 1e-5  # of the received power


def _spectra(dmrs: DmrsLayout, y_pilots: np.ndarray) -> np.ndarray:
    """[stream, delay]: the power of one frame's estimates, over a span of delays that is 1."""
    rows = np.concatenate([dmrs.despread(y_pilots, stream) for stream in range(len(dmrs.streams))])
    window = np.hanning(rows.shape[3] + 2)[1:-1]
    return np.asarray(
        np.mean(np.abs(np.fft.ifft(rows * window, norm="forward")) ** 2, axis=(1, 2)) / (window @ window)
    )


def _best_counting(dmrs: DmrsLayout, y_pilots: np.ndarray) -> DmrsLayout:
    """Sionna counts the sequence from the allocation's corner, and the standard from the carrier's."""
    layouts = dict.fromkeys([dmrs, replace(dmrs, origin=(0, dmrs.allocation.start))])
    return max(layouts, key=lambda each: _spectra(each, y_pilots).max(axis=1).sum())


def decode_recording(
    bench: Bench, receiver: Receiver, values: Values, recording: Recording, early_exit: bool
) -> dict[str, np.ndarray]:
    link, scenario, frames = bench.link, bench.scenario, len(recording.slots)
    assert isinstance(link, PuschLink)
    told = recording.h is not None and not link.estimated
    if not (told or link.estimated):
        scenario = replace(scenario, csi=load_scenario({"csi": "ls"}).csi)

    @functools.cache
    def receiver_for(dmrs: DmrsLayout) -> tuple[Receiver, Values]:
        if dmrs.origin != link.shape.dmrs.origin:
            log.info("the DMRS of slot %d is counted from the allocation's corner, as Sionna does", dmrs.slot)
        own = Receiver(receiver.pattern, PuschLink(scenario, link.shape.cache_dir, dmrs))
        return own, own.starting_values() | values

    def decode(frame: int) -> dict[str, np.ndarray]:
        """Its power is brought to that of the scenario, so any scale will do."""
        grid, dmrs = (
            recording.grid(frame).astype(complex),
            replace(link.shape.dmrs, slot=int(recording.slots[frame]), moving=True),
        )
        peak, power = np.abs(grid[dmrs.data_symbols]).max() or 1, np.square(link.gains).sum()
        gain = 1 / peak * (power / (np.mean(np.abs(grid[dmrs.data_symbols] / peak) ** 2) or 1)) ** 0.5
        y = (grid[None] * gain).astype(np.complex64)
        y_pilots = y[:, dmrs.pilot_symbols].transpose(0, 3, 1, 2)
        own, start = receiver_for(dmrs := _best_counting(dmrs, y_pilots))
        n0 = (
            estimate_noise(dmrs, y[:, dmrs.pilot_symbols], y[:, dmrs.data_symbols])[0]
            if recording.n0 is None
            else recording.n0[frame] * gain * gain
        )
        n0 = np.full(1, max(n0, _LEAST_NOISE * power), np.float32)
        samples = Samples(
            own.link.shape, y[:, dmrs.data_symbols], y, n0, y_pilots=lambda: y[:, dmrs.pilot_symbols]
        )
        if told and recording.h is not None:
            h = np.broadcast_to(recording.h[frame] * gain, (len(grid), *recording.h.shape[2:]))
            samples = replace(samples, h=h[None, dmrs.data_symbols].astype(np.complex64))
        else:
            samples = own.link.with_estimate(samples)
        info = np.asarray(own.run(bench.new_engine(own.link.shape), samples, start, early_exit).info)
        arrays = {
            "crc_ok": np.array(
                [[block.crc_holds(info[:, user])[0] for user, block in enumerate(link.blocks)]]
            )
        }
        for user, block in enumerate(link.blocks):
            arrays[f"user{user + 1}.payload_llr"] = llr = block.payload(info[:, user])
            arrays[f"user{user + 1}.payload"] = (llr > 0).astype(np.uint8)
        return arrays | {"n0": n0.astype(float) / gain / gain}

    parts = []
    with progress("receiving", frames) as advance:
        for part in thread_map(decode, range(frames), bench.batching(receiver)[1]):
            parts.append(part)
            advance(1)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} | {
        "slot": recording.slots
    }
