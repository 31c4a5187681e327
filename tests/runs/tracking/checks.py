"""What the tests with a W&B server hold every job to."""

import re
import subprocess
import sys
from pathlib import Path

from alphanet_pl.runs.folder import Run
from tests.toy import classifier_bytes


def assert_on_server(server, folder, project="alphanet"):
    """The server has the job as one finished run, with each epoch, the results and the head."""
    run = Run.open(Path(folder))
    (stored,) = (
        each
        for each in server.runs.values()
        if each.project == project and run.settings.items() <= each.config.items()
    )
    # `wandb sync` sends a run from its first step, whatever the server has.
    steps = {row["_step"]: row for row in stored.history}.values()
    logged = [(row["epoch"], row["train/loss"]) for row in steps if "train/loss" in row]
    assert logged == [(int(row["epoch"]), float(row["loss"])) for row in run.table("history.csv")]
    assert stored.summary.get("test/top1/few") == run.metrics["result"]["test"]["top1"]["few"]
    assert stored.artifact_files.get("classifier.safetensors") == classifier_bytes(folder)
    assert stored.exit_code == 0
    return stored


def assert_offline_until_synced(server, folders, said):
    """No job is marked as sent, and the command that was printed brings them all to the server."""
    for folder in folders:
        assert not list(Path(folder).glob(".sent-to-*"))
    (paths,) = re.findall(r"wandb sync (.*)", said)
    server.recover()
    run_wandb("sync", *(path for pattern in paths.split() for path in Path().glob(pattern)))
    return [assert_on_server(server, folder) for folder in folders]


def run_wandb(*arguments):
    command = [sys.executable, "-m", "wandb", *map(str, arguments)]
    finished = subprocess.run(command, capture_output=True, text=True, check=False, timeout=300)
    assert finished.returncode == 0, finished.stderr
    return finished.stderr


def job_folders(sweep):
    return sorted(Path(sweep).glob("[!.]*/"))
