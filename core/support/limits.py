"""The largest input that is accepted. Each is checked before anything of that size is allocated."""

import contextlib
from pathlib import Path

PATTERN_CHARACTERS = 10_000
PATTERN_NESTING = 8
PATTERN_STEPS = 128
STEP_ITERATIONS = 1_000
SEQUENCE_ITEMS = 100_000  # of an option such as a decoder's rows
ANTENNAS = 256
USERS = 32
SUBCARRIERS = 4_096
DATA_SYMBOLS = 1_024
BLOCK_LENGTH = 65_536
FRAME_CHANNEL_VALUES = 2**24  # antennas × users × resource elements
EBNO_POINTS = 1_000
EBNO_DB = (-50, 150)
FRAMES = 10**12
TRAINING_STEPS = 1_000_000
TRAINING_BATCH = 100_000
SEED = 2**63 - 1
THREADS = 1_024
HARDWARE_UNITS = 10**9  # multipliers, or check units
CLOCK_HZ = (1, 10**12)
CHANNEL_ROWS = 2**25  # single-user channels in a set
TEXT_FILE_BYTES = 32 * 2**20
GRANTS_FILE_BYTES = 2**27
WEIGHTS_FILE_BYTES = 2**30
ARRAY_IN_MEMORY_BYTES = 2**31  # an array that must be read whole: captures, .npz, .mat before v7.3
ARRAY_ON_DISK_BYTES = 2**37  # an array that is read in pieces: HDF5, .npy


def memory_available() -> int:
    """Bytes that this process can still take, within the machine, its container and its `ulimit`."""
    import psutil

    process, free = psutil.Process(), [psutil.virtual_memory().available]
    with contextlib.suppress(AttributeError):  # on Linux alone
        if (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
            free.append(cap - process.memory_info().vms)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            free.append(int(Path("/sys/fs/cgroup", name).read_text()) - process.memory_info().rss)
    return max(0, min(free))
