"""A run records its code, and is not reused once that has changed."""

import importlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from alphanet_pl.runs import provenance
from alphanet_pl.runs.provenance import describe_code
from tests.runs.test_jobs import snapshot, stop_after
from tests.toy import ROOT, classifier_bytes, require

FILES = {
    "lab/__init__.py": "from .methods import lift\n",
    "lab/methods.py": (
        "import torch\n"
        "from lab.loose.amounts import AMOUNT\n"
        "def lift(problem):\n"
        "    import lab_scale\n"
        "    return problem.head.plus(problem.splits.few, bias=AMOUNT * lab_scale.SCALE + 1)\n"
    ),
    "lab/loose/amounts.py": "AMOUNT = 1\n",
    "lab/parts.py": "def squash(outputs):\n    return outputs.tanh() / 1\n",
    "lab_scale.py": "SCALE = 1\n",
}


def restart():
    """Forget the user's modules, as a new process would."""
    for name in [name for name in sys.modules if name.split(".")[0] in ("lab", "lab_scale")]:
        del sys.modules[name]
    importlib.invalidate_caches()


@pytest.fixture
def edit(tmp_path, monkeypatch):
    def write(name, old="", new=""):
        path = tmp_path / "code" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(FILES[name].replace(old, new))

    for name in FILES:
        write(name)
    monkeypatch.syspath_prepend(tmp_path / "code")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield write
    restart()


def hash_of(target):
    return describe_code({"a": [{"_target_": target}]})["targets"].get(target)


@pytest.mark.parametrize("name", ["lab/methods.py", "lab/loose/amounts.py", "lab_scale.py"])
def test_the_hash_follows_imports_of_the_users_modules_without_running_them(edit, name):
    before = hash_of("lab.lift")
    edit("lab/parts.py", "1", "2")
    edit(name, "1", "1  # a comment" if name != "lab/methods.py" else "(1)")
    assert hash_of("lab.lift") == before
    edit(name, "1", "2")
    assert hash_of("lab.lift") not in (before, None)
    assert "lab" not in sys.modules


def test_libraries_have_no_hash_and_a_loaded_module_keeps_its_own(edit):
    assert hash_of("torch.nn.Linear") is hash_of("no_such.module") is None
    module = importlib.import_module("lab.parts")
    before = hash_of("lab.parts.squash")
    edit("lab/parts.py", "1", "2")
    assert hash_of("lab.parts.squash") == before
    importlib.reload(module)
    assert hash_of("lab.parts.squash") != before


def test_a_finished_run_is_not_reused_after_its_method_has_changed(cli, toy, edit):
    job = [*toy.save("data"), "+method._target_=lab.lift", "hydra.run.dir=run"]
    assert list(cli.run("run", *job[:-1])["code"]["targets"]) == ["lab.lift"]
    restart()
    assert "finished before" in cli(*job).out
    before = snapshot("run")
    edit("lab/loose/amounts.py", "1", "5")
    restart()
    assert "other code for lab.lift" in cli.refusal(*job)
    assert snapshot("run") == before

    older = json.loads(Path("run/metrics.json").read_text())
    del older["code"]
    Path("run/metrics.json").write_text(json.dumps(older))
    assert "do not record the code of lab.lift" in cli(*job).err


def test_an_unfinished_run_starts_again_after_a_part_has_changed(cli, toy, edit):
    job = [*toy.save("data"), "epochs=2", "+method.constraint._target_=lab.parts.squash"]
    stop_after(1, *job, "hydra.run.dir=broken")
    edit("lab/parts.py", "1", "4")
    restart()
    cli.run("broken", *job), cli.run("whole", *job)
    assert classifier_bytes("broken") == classifier_bytes("whole")


def test_the_commit_is_the_clones():
    require(shutil.which("git"), "git")
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a clone")
    head = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
    assert provenance._commit.__wrapped__().removesuffix("-dirty") == head


@pytest.mark.parametrize(
    ("version", "commit"),
    [("0.2.1.dev9+g1a2b3c", "1a2b3c"), ("0.3+g1a2b.d20260101", "1a2b-dirty"), ("0.2.0", None)],
)
def test_an_installed_copy_takes_its_commit_from_its_version(
    monkeypatch, tmp_path, version, commit
):
    monkeypatch.setattr(provenance, "__file__", str(tmp_path / "alphanet_pl/runs/provenance.py"))
    monkeypatch.setattr(provenance, "_version", lambda: version)
    assert provenance._commit.__wrapped__() == commit
