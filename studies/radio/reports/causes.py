"""Trying a failed block with other keys. Only a key with which it decodes is named as the cause."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from duidd.core.nr.config import User, merged
from duidd.core.support.errors import InputError
from duidd.core.support.options import validate
from duidd.studies.radio.grants.schedule import Grant
from duidd.studies.radio.timing.slots import Slot
from duidd.studies.radio.timing.verdict import Trial

_NEAREST_MCS = 4  # on either side


def _changes(user: User) -> Iterator[tuple[str, Any]]:
    """What is easily stated wrongly, and leaves the DMRS showing."""
    tb, steps = user.tb, range(1, _NEAREST_MCS + 1)
    choices: dict[str, Any] = {
        "tb.mcs_table": (1, 2, 3),
        "tb.x_overhead": (0, 6, 12, 18),
        "tb.n_id": {0, user.carrier.n_cell_id, user.dmrs_id},
        "n_rnti": (1, 0x4601),
        "dmrs.num_cdm_groups_without_data": (1, 2, 3),
        "dmrs.additional_position": (0, 1, 2, 3),
        "rv_sequence": ([1], [2], [3]),
        "tb.mcs_index": [tb.mcs_index + side * step for step in steps for side in (-1, 1)],
    }
    return ((key, value) for key, values in choices.items() for value in values)


def _changed(grant: Grant, key: str, value: Any) -> Grant:
    table, _, name = key.rpartition(".")
    keys = merged(
        grant.user.model_dump(exclude_none=True), {table: {name: value}} if table else {name: value}
    )
    return replace(grant, user=validate(User, keys, key), resent=None)


def key_that_decodes(slot: Slot, grant: Grant, trial: Trial) -> str | None:
    """Such as "tb.mcs_table = 2". A change of the DMRS holds for all who share the allocation."""
    (group,) = (each for each in slot.groups if grant in each)
    for key, value in _changes(grant.user):
        with contextlib.suppress(InputError):  # the standard has no such user
            others = tuple(
                _changed(each, key, value) if each is grant or key.startswith("dmrs.") else each
                for each in group
            )
            place = group.index(grant)
            if others[place].user != grant.user:
                (verdict,) = trial([replace(slot, groups=[others])])
                if verdict.payloads[place] is not None:
                    return f"rv = {value[0]}" if key == "rv_sequence" else f"{key} = {value}"
    return None
