"""How long a first run waits for its kernels, in seconds of CPU time: `first_run.py [simulate] [train]`.

Each command runs with an empty cache and with a full one. It runs again without each of the two shortcuts
that rely on Numba's internals, `pipelines.py` and `by_address.py`, which must earn their place.
"""

import os
import resource
import subprocess
import sys
import tempfile

RECEIVER = ["rayleigh-8x4", "--pattern=lmmse ldpc:6 mmse_pic ldpc:6"]
COMMANDS = {"simulate": ["--ebno=-1", "--frames=100"], "train": ["--steps=4"]}
STOCK_COMPILER = """
import sys, types
from numba.core.compiler import Compiler
stock = types.SimpleNamespace(KernelCompiler=Compiler, HelperCompiler=Compiler)
sys.modules["duidd.core.vectors.pipelines"] = stock
from duidd.core.vectors import compiler
assert compiler.HelperCompiler is Compiler
"""
# A decoder that called its loops by name would compile at least all of these.
EVERY_LOOP = """
from duidd.core.engines.kernels.decoding import edges, emulation, min_sum, sum_product, work
address_of = work.address_of
loops = [edges.sweep, emulation.sweep, sum_product.sweep]
loops += [min_sum.plain, min_sum.damped, min_sum.with_offset, min_sum.layered]
def compiling_all(loop, examples):
    for each in loops if loop in loops else []:
        address_of(each, examples)
    return address_of(loop, examples)
work.address_of = compiling_all
"""
WITHOUT = {"pipelines.py": STOCK_COMPILER, "by_address.py": EVERY_LOOP}


def spent():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def seconds(name, cache, change=""):
    program = f"{change}\nfrom duidd.cli import main\nmain({[name, *RECEIVER, *COMMANDS[name]]})"
    with tempfile.TemporaryDirectory() as workspace:
        variables, before = os.environ | {"NUMBA_CACHE_DIR": cache, "DUIDD_WORKSPACE": workspace}, spent()
        command = [sys.executable, "-c", program]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, cwd=workspace, env=variables)
        return spent() - before


if __name__ == "__main__":
    for name in sys.argv[1:] or COMMANDS:
        with tempfile.TemporaryDirectory() as cache:
            first, second = seconds(name, cache), seconds(name, cache)
        print(f"{name}: {first:.1f} s the first time, and {second:.1f} s the second", flush=True)
        for shortcut, change in WITHOUT.items():
            with tempfile.TemporaryDirectory() as cache:
                slower = seconds(name, cache, change)
            print(f"  without {shortcut}: {slower:.1f} s, {slower / first:.2f} times as long", flush=True)
