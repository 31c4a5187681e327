"""How much later a three-job sweep ends when W&B fails, with the default logger.max_wait.

    python -m benchmarks.outage

The clock starts at the client's first request, which leaves Python's start out.
"""

import os
import subprocess
import sys
import tempfile
import time

from tests.runs.tracking.wandb_server import WandbServer, outage

SWEEP = ["-m", "seed=0,1,2", "epochs=6", "logger=wandb", "hydra.sweep.dir=sweep"]
FAULTS = {
    "no outage": lambda request: None,
    "outage from the start": outage(),
    "outage once a run has begun": outage(lambda request: request.kind == "stream"),
}


def time_sweep(fault):
    """Return the sweep's seconds, and its exit status."""
    with WandbServer() as server, tempfile.TemporaryDirectory() as folder:
        server.fault = fault
        finished = subprocess.run(
            [sys.executable, "-m", "alphanet_pl", *SWEEP],
            cwd=folder,
            env=os.environ | server.environment | {"WANDB_CACHE_DIR": folder},
            stdout=subprocess.DEVNULL,
            check=False,
        )
        return time.monotonic() - server.requests[0].time, finished.returncode


if __name__ == "__main__":
    usual = None
    for name, fault in FAULTS.items():
        seconds, status = time_sweep(fault)
        usual = usual or seconds
        print(f"{name}: status {status}, {seconds:.1f} s ({seconds - usual:+.1f})", flush=True)
