"""How known transmitters depart from the standard. A failed block whose pilots show is tried so."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from duidd.core.nr.transport import base_graph_for
from duidd.studies.radio.decoding.attempts import Attempt
from duidd.studies.radio.grants.schedule import Grant
from duidd.studies.radio.timing.slots import Allocation

BASE_GRAPH = "with the base graph that Sionna chooses, by the actual code rate and not by the MCS table's"
DMRS_POWER = "with the DMRS's power as it was received, which is not the standard's boost over the data"
_CLEARLY_OFF = 10**0.125  # a ratio of powers


def departures(allocation: Allocation, attempts: Sequence[Attempt]) -> Iterator[tuple[str, Allocation]]:
    """Those that would change anything here, each with the allocation as it is then to be received."""
    group = tuple(map(_with_sionnas_graph, allocation.group, attempts))
    if group != allocation.group:
        yield BASE_GRAPH, replace(allocation, group=group)
    dmrs, grid = allocation.dmrs, allocation.grid
    is_pilot = dmrs.groups < dmrs.reserved
    on_pilots = np.mean(np.abs(grid[:, dmrs.pilot_symbols][..., is_pilot]) ** 2)
    on_data = np.mean(np.abs(grid[:, dmrs.data_symbols][:, dmrs.carries_data]) ** 2)
    if not on_pilots / _CLEARLY_OFF <= on_data <= on_pilots * _CLEARLY_OFF:  # the boost makes them equal
        n0 = min(attempts[0].n0 * allocation.gain**2, on_pilots / 2, on_data / 2)
        boosted = allocation.received.astype(complex)
        boosted[:, dmrs.pilot_symbols] *= np.where(is_pilot, np.sqrt((on_data - n0) / (on_pilots - n0)), 1)
        yield DMRS_POWER, replace(allocation, received=boosted)


def _with_sionnas_graph(grant: Grant, own: Attempt) -> Grant:
    """It applies the rule of TS 38.212 §6.2.2 to a code block with its CRC, and to the bits that are sent."""
    transport = own.transport
    graph = base_graph_for(transport.code.k, transport.code.k / transport.coded)
    if own.crc_ok or transport.count > 1 or graph == transport.code.options.base_graph:
        return grant
    return replace(grant, resent=grant.payload._replace(graph=graph))
