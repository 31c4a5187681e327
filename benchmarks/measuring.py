"""Timing whole commands, and printing figures beside their targets."""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

RELEASE = "d71a8cd"
# A child's ru_maxrss starts from its parent's, so the child reads its own high-water mark.
_WITH_PEAK = """
import atexit, re, sys
from alphanet_pl.cli.main import console
path = sys.argv.pop(1)
peak = lambda: re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
atexit.register(lambda: open(path, "w").write(peak()))
console()
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float

    def __str__(self):
        return f"{self.seconds:6.1f} s {self.gigabytes:5.2f} GB"


@cache
def _release():
    """The release that ratios are to, unpacked from this clone's history."""
    folder = tempfile.TemporaryDirectory()
    archive = ["git", "-C", Path(__file__).parents[1], "archive", RELEASE, "src", "conf"]
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(archive))) as files:
        files.extractall(folder.name, filter="data")
    Path(folder.name, "conf").rename(Path(folder.name, "src/alphanet_pl/conf"))
    compileall.compile_dir(folder.name, quiet=1)
    return folder


def command(*arguments, release=False):
    """The time and peak memory (mapped files included) of a whole alphanet-pl process."""
    environment = os.environ | ({"PYTHONPATH": f"{_release().name}/src"} if release else {})
    with tempfile.NamedTemporaryFile() as peak:
        start = time.perf_counter()
        words = [sys.executable, "-c", _WITH_PEAK, peak.name, *map(str, arguments)]
        subprocess.run(words, check=True, stdout=subprocess.DEVNULL, env=environment)
        return Cost(time.perf_counter() - start, int(Path(peak.name).read_text()) * 1024 / 1e9)


@contextmanager
def one_core():
    """For the commands that are started meanwhile, as in a sweep with a worker on every core."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def show(name, figure, target="", met=None):
    verdict = "" if met is None else f"  [{target}: {'met' if met else 'MISSED'}]"
    print(f"{name:<58}{figure}{verdict}", flush=True)
