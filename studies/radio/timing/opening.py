"""A recording's files and its log, opened as slots."""

from duidd.core.interfaces.recording import Grids
from duidd.core.scenario.scenario import Recording, Scenario
from duidd.studies.radio.formats.opening import Source, open_recording
from duidd.studies.radio.timing.grid_slots import GridSlots
from duidd.studies.radio.timing.source import SlotSource
from duidd.studies.radio.timing.waveform_slots import WaveformSlots


def open_slots(source: Source, keys: Recording, scenario: Scenario) -> SlotSource:
    """`source` takes the place of `keys.path`."""
    opened, schedule = open_recording(source, keys, scenario)
    if isinstance(opened, Grids):
        return GridSlots(opened, scenario, schedule)
    return WaveformSlots(opened, scenario, schedule, keys.sample_rate, keys.start_sample)
