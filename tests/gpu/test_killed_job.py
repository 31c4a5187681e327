"""A job on a GPU that is killed goes on from its checkpoint."""

import subprocess
import sys
from pathlib import Path

import pytest

from alphanet_pl import load
from tests.gpu.conftest import IS_REAL
from tests.gpu.test_methods_on_gpus import TOY, assert_agree, job_on
from tests.system.processes import wait_for
from tests.toy import ROOT

pytestmark = pytest.mark.system
COMMAND = """
import contextlib, sys
from alphanet_pl.cli.main import main
from tests.gpu.pretend import pretend_gpus
with contextlib.nullcontext() if {is_real} else pretend_gpus({kind!r}):
    main(sys.argv[1:])
"""


def test_it_resumes_and_agrees_with_a_whole_run(gpu, cli):
    job = [*TOY.save("data"), *job_on(gpu), "k=2", "epochs=60", "trainer.checkpoint_seconds=0"]
    command = COMMAND.format(is_real=IS_REAL, kind=gpu.type)
    folder = Path("killed").absolute()
    words = [sys.executable, "-c", command, *job, f"hydra.run.dir={folder}"]
    with subprocess.Popen(words, cwd=ROOT) as process:
        wait_for((folder / "checkpoint.ckpt").exists)
        process.kill()
    assert not (folder / "metrics.json").exists()

    cli.run("killed", *job)
    cli.run("whole", *job)
    assert "Resuming after epoch" in (folder / "run.log").read_text()
    assert_agree(load("killed"), load("whole"))
