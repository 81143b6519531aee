"""A recording's files and its log, opened as slots."""

from duidd.core.scenario.scenario import Recording, Scenario
from duidd.studies.radio.formats.opening import GridFile, Source, open_source
from duidd.studies.radio.grants.schedule import Schedule
from duidd.studies.radio.timing.grid_slots import GridSlots
from duidd.studies.radio.timing.source import SlotSource
from duidd.studies.radio.timing.waveform_slots import WaveformSlots


def open_slots(source: Source, keys: Recording, scenario: Scenario) -> SlotSource:
    """`source` takes the place of `keys.path`."""
    schedule = Schedule(scenario, keys.grants)
    opened = open_source(source, keys, scenario.settings.antennas, schedule.width)
    if isinstance(opened, GridFile):
        return GridSlots(*opened, scenario, schedule)
    return WaveformSlots(opened, scenario, schedule, keys.sample_rate, keys.start_sample)
