"""Which array of a file holds the channels."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from duidd.core import InputError, LinkShape
from duidd.core.support.files.arrays import named_array
from duidd.core.support.files.stored import Index, StoredArray
from duidd.core.support.progress import log
from duidd.plugins.channels.sets import set_file

Arrays = dict[str, StoredArray]


def choose_array(arrays: Arrays, variable: str | None, path: Path) -> StoredArray:
    wholes = {part: array for array in arrays.values() for part in array.attributes.get("parts", ())}
    if variable is not None:
        array = named_array(arrays, variable, path)
        if array.name in wholes:
            log.info(
                "%s: '%s' is one part of the complex '%s', which is read",
                path.name,
                variable,
                wholes[array.name].name,
            )
        return wholes.get(array.name, array)
    for name, array in arrays.items():
        if name in set_file.NAMED_AXES or (
            name == set_file.VARIABLE and set_file.FORMAT_KEY in array.attributes
        ):
            return array
    matrices = [array for array in arrays.values() if len(array.shape) >= 2 and array.name not in wholes]
    candidates = [array for array in matrices if sum(size > 1 for size in array.shape) >= 2] or matrices
    if len(candidates) > 1 and len(only := [array for array in candidates if array.is_complex()]) == 1:
        log.info("%s: reading '%s', the only complex array", path.name, only[0].name)
        return only[0]
    of_users = [array for array in candidates if array.name.lower().endswith(".user.channel")]
    if len(candidates := of_users or candidates) != 1:  # DeepMIMO also keeps those between base stations
        listed = ", ".join(f"{array.name} {array.shape}" for array in candidates[:20])
        problem = f"several arrays could be the channels; set channel.variable to one of {listed}"
        if any("{" in array.name for array in candidates):
            problem += ". A cell's members are read together only if they have one shape"
        nothing = (
            "it holds no array of numbers with two or more axes. MATLAB's objects cannot be read; "
            "save their arrays"
        )
        raise InputError(f"{path}: {problem if candidates else nothing}")
    return candidates[0]


def position_count(arrays: Arrays) -> int | None:
    """How many places the file has coordinates for, if it says so once."""
    shapes = [
        [size for size in array.shape if size != 1] for array in arrays.values() if not array.is_complex()
    ]
    counts = {math.prod(shape) // 3 for shape in shapes if len(shape) == 2 and 3 in shape}
    return counts.pop() if len(counts) == 1 else None


def frequency_response(array: StoredArray, arrays: Arrays, link: LinkShape) -> StoredArray | None:
    """QuaDRiGa's `coeff` [rx, tx, path, snapshot] on the link's subcarriers, if `array` is that."""
    stem, _, member = array.name.rpartition(".")
    siblings = {
        name.rpartition(".")[2]: each for name, each in arrays.items() if name.rpartition(".")[0] == stem
    }
    if member == "a" and "tau" in siblings:
        raise InputError(
            f"{array.path} holds Sionna's path gains and delays; save the result of cir_to_ofdm_channel"
        )
    if member != "coeff" or "delay" not in siblings:
        return None
    lead, gains, delays = array.stacked, array.read(), siblings["delay"].read()
    gains = gains.reshape(*gains.shape, *[1] * (lead + 4 - gains.ndim))
    shared = delays.size != gains.size  # one delay for all antennas
    delays = delays.reshape(
        *gains.shape[:lead], *((1, 1) if shared else gains.shape[lead:-2]), *gains.shape[-2:]
    )
    delays, frequencies = np.broadcast_to(delays, gains.shape), set_file.frequencies(link)

    def read(index: Index) -> np.ndarray:
        paths = (*index[:-2], slice(None), index[-1])
        turns = np.exp(-2j * np.pi * delays[paths][..., None] * frequencies[index[-2]])
        return np.einsum("...ps,...psf->...fs", gains[paths], turns)

    log.info(
        "%s: QuaDRiGa's path coefficients and delays are turned into a frequency response", array.path.name
    )
    return replace(array, shape=(*gains.shape[:-2], link.subcarriers, gains.shape[-1]), _read=read)
