import csv
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from alphanet_pl.cli.main import COMMANDS
from tests.toy import ROOT, saved_linear


def test_help_imports_nothing_heavy():
    program = (
        "import contextlib, sys\nfrom alphanet_pl.cli.main import COMMANDS, "
        "main\nmain(['--help'])\n"
        "for command in COMMANDS:\n with contextlib.suppress(SystemExit): main([command, "
        "'--help'])\n"
        "assert not {'torch', 'hydra', 'numpy'} & {*sys.modules}"
    )
    out = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert all(f"usage: alphanet-pl {command}" in out for command in COMMANDS)


@pytest.mark.system
def test_stack_waits_for_neither_lightning_nor_torchmetrics(tmp_path):
    program = (
        "import sys\nfrom alphanet_pl.cli.main import main\n"
        "assert main(['method=stack', 'paths.cache=null', 'hydra.run.dir=run']) == 0\n"
        "print({'lightning', 'torchmetrics'} & {*sys.modules})"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines()[-1] == "set()"


def test_the_demo_is_small():
    assert (
        sum(
            path.stat().st_size for path in (ROOT / "src/alphanet_pl/adapters/files/demo").iterdir()
        )
        < 4e6
    )


def test_predict_writes_the_saved_heads_top_classes(cli, toy):
    Path("names.txt").write_text("\n".join(f"=name {i}" for i in range(12)))
    cli.run("run", *toy.save("data"), "data.names=names.txt", "method=shift")
    cli("predict", "run", "data/test.npz", "--top-k", "3", "--out", "out.csv")
    printed = cli("predict", "run", "data/test.npz", "--top-k", "3").out
    assert printed == Path("out.csv").read_text()
    rows = list(csv.DictReader(io.StringIO(printed)))
    chances, best = (
        saved_linear("run")(torch.from_numpy(toy.parts["test"][0])).softmax(dim=1).topk(3)
    )
    assert [row["name"] for row in rows] == [f"'=name {i}" for i in best.flatten().tolist()]
    assert [float(row["probability"]) for row in rows] == pytest.approx(
        chances.flatten().tolist(), abs=1e-5
    )
    np.save("narrow.npy", np.zeros((2, 5)))
    assert "width 5" in cli.refusal("predict", "run", "narrow.npy")
    assert "left as it is" in cli.refusal("predict", "run", "data/test.npz", "--out", "names.txt")
    assert "not a run's folder" in cli.refusal("predict", "data", "data/test.npz")
