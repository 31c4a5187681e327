import resource
import signal
import time
from pathlib import Path

import pytest

from tests.system.processes import start, wait_for
from tests.toy import classifier_bytes, classifiers

pytestmark = pytest.mark.system
LONG = ["epochs=150", "method.lr_step_epochs=30", "trainer.checkpoint_seconds=0"]


def written_at(path):
    return path.stat().st_mtime_ns if path.exists() else 0


def test_a_run_that_is_killed_again_and_again_ends_with_the_same_bits(cli):
    whole, checkpoint = cli.run("whole", *LONG), Path("run/checkpoint.ckpt")
    for number, delay in (
        (signal.SIGTERM, None),
        (signal.SIGKILL, 0),
        (signal.SIGTERM, 0.1),
        (signal.SIGKILL, 0.33),
        (signal.SIGINT, 0.2),
    ):
        before, process = written_at(checkpoint), start(*LONG, "hydra.run.dir=run")
        if delay is not None:
            wait_for(lambda before=before: written_at(checkpoint) > before)
        time.sleep(2 if delay is None else delay)
        process.send_signal(number)
        _, err = process.communicate(timeout=60)
        assert process.returncode in (-number, 128 + number)
        assert "Traceback" not in err
        assert not Path("run/metrics.json").exists()
    assert cli.run("run", *LONG)["chosen"] == whole["chosen"]
    assert "Resuming after epoch" in Path("run/run.log").read_text()
    assert classifier_bytes("run") == classifier_bytes("whole")


def test_a_joblib_sweep_stops_its_workers_resumes_and_matches_one_process(cli):
    sweep = ["-m", "epochs=50", "seed=range(4)"]
    cli(*sweep, "hydra.sweep.dir=plain")
    parallel = [
        *sweep,
        "hydra/launcher=joblib",
        "hydra.launcher.n_jobs=2",
        "hydra.sweep.dir=parallel",
    ]
    process = start(*parallel)
    wait_for(lambda: list(Path("parallel").glob("*/checkpoint.ckpt")))
    process.terminate()
    _, err = process.communicate(timeout=60)
    assert process.returncode == 143, err
    assert len(classifiers("parallel")) < 4

    process = start(*parallel, "k=5,99")
    out, err = process.communicate(timeout=180)
    assert (process.returncode, "4 failed" in out, "k=99 is above" in err) == (1, True, True), err
    assert classifiers("parallel") == classifiers("plain")


def test_a_disk_that_takes_no_large_file_leaves_no_result(cli):
    process = start(
        "hydra.run.dir=run",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000)),
    )
    _, err = process.communicate(timeout=120)
    assert (
        process.returncode,
        "Traceback" in err,
        "run/checkpoint.ckpt: File too large" in err,
    ) == (2, False, True), err
    assert not list(Path("run").glob("*.safetensors"))
