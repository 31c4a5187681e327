"""Real alphanet-pl processes."""

import subprocess
import sys
import time


def start(*arguments, **options):
    words = [sys.executable, "-m", "alphanet_pl", *map(str, arguments)]
    return subprocess.Popen(
        words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
    return found
