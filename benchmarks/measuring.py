"""Timing whole processes, and printing figures beside their targets."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

# A child's ru_maxrss starts from its parent's, so the child reads its own high-water mark.
_WITH_PEAK = """
import atexit, re, sys
path = sys.argv.pop(1)
peak = lambda: re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
atexit.register(lambda: open(path, "w").write(peak()))
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    gigabytes: float

    def __str__(self):
        return f"{self.seconds:6.1f} s {self.gigabytes:5.2f} GB"


def process(code, *arguments):
    """The time and peak memory (mapped files included) of a new Python process."""
    with tempfile.NamedTemporaryFile() as peak:
        start, cpu_start = time.perf_counter(), _childrens_cpu_time()
        words = [sys.executable, "-c", _WITH_PEAK + code, peak.name, *map(str, arguments)]
        subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
        seconds, cpu_seconds = time.perf_counter() - start, _childrens_cpu_time() - cpu_start
        return Cost(seconds, cpu_seconds, int(Path(peak.name).read_text()) * 1024 / 1e9)


def command(*arguments):
    """The cost of a whole alphanet-pl process."""
    return process("from alphanet_pl.cli.main import console; console()", *arguments)


def _childrens_cpu_time():
    times = os.times()
    return times.children_user + times.children_system


def show(name, figure, target="", met=None):
    verdict = "" if met is None else f"  [{target}: {'met' if met else 'MISSED'}]"
    print(f"{name:<58}{figure}{verdict}", flush=True)
