"""Timing whole processes, and printing results beside their targets."""

import json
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
_SESSION = """
import contextlib, importlib.util, io, json, sys, time
tree = sys.argv[1]
sys.path.insert(0, f"{tree}/src")
# An editable install would supply its own clone's configs.
spec = importlib.util.spec_from_file_location("alphanet_pl.conf", f"{tree}/conf/__init__.py")
sys.modules[spec.name] = importlib.util.module_from_spec(spec)
from alphanet_pl.cli import main
assert main.__file__.startswith(tree), main.__file__
for line in sys.stdin:
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        assert not main.main(json.loads(line))
    print(time.process_time() - start, flush=True)
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    gigabytes: float

    def __str__(self):
        return f"{self.seconds:6.1f} s {self.gigabytes:5.2f} GB"


def process(code, *arguments):
    """Measure the time and peak memory (mapped files included) of a new Python process."""
    with tempfile.NamedTemporaryFile() as peak:
        start, cpu_start = time.perf_counter(), _childrens_cpu_time()
        words = [sys.executable, "-c", _WITH_PEAK + code, peak.name, *map(str, arguments)]
        subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
        seconds, cpu_seconds = time.perf_counter() - start, _childrens_cpu_time() - cpu_start
        return Cost(seconds, cpu_seconds, int(Path(peak.name).read_text()) * 1024 / 1e9)


def command(*arguments):
    """Measure the cost of a whole alphanet-pl process."""
    return process("from alphanet_pl.cli.main import console; console()", *arguments)


class Session(subprocess.Popen):
    """A process that runs one alphanet-pl command after another, with a checkout's code.

    All sessions share one core. Commands that run at the same time then take turns every few
    milliseconds, so whatever else slows the machine slows them alike.
    """

    def __init__(self, checkout):
        words = [sys.executable, "-c", _SESSION, str(checkout)]
        super().__init__(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        os.sched_setaffinity(self.pid, {max(os.sched_getaffinity(0))})

    def start(self, *arguments):
        print(json.dumps([*map(str, arguments)]), file=self.stdin, flush=True)

    def cpu_seconds(self):
        """Wait for the command to end, and return its CPU time."""
        return float(self.stdout.readline())


def _childrens_cpu_time():
    times = os.times()
    return times.children_user + times.children_system


def show(name, figure, target="", met=None):
    verdict = "" if met is None else f"  [{target}: {'met' if met else 'MISSED'}]"
    print(f"{name:<58}{figure}{verdict}", flush=True)
