"""Installed copies, with this environment's libraries, run from another folder."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.toy import ROOT

pytestmark = pytest.mark.system


def run(*command, **options):
    done = subprocess.run(
        [*map(str, command)], capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_and_reports(tmp_path, source):
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        shutil.copytree(
            ROOT,
            tmp_path / "tree",
            ignore=shutil.ignore_patterns(".*", "outputs", "multirun", "*.egg-info", "build"),
        )
        run(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", tmp_path / "tree")
        (requirement,) = (tmp_path / "dist").glob("*.whl")
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--target",
        tmp_path / "site",
        requirement,
    )
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    located = run(
        sys.executable, "-c", "import alphanet_pl.conf as c; print(c.__file__)", **elsewhere
    )
    assert located.startswith(str(tmp_path / "site"))
    assert "on demo: test results" in run(
        sys.executable, "-m", "alphanet_pl", "hydra.run.dir=run", **elsewhere
    )
    assert "index.html" in run(tmp_path / "site/bin/alphanet-pl", "report", "run", **elsewhere)
