import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from alphanet_pl.cli.main import COMMANDS
from alphanet_pl.methods.settings import METHODS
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


def test_the_demo_is_small_quiet_and_tells_what_it_cost(cli):
    assert (
        sum(path.stat().st_size for path in (ROOT / "src/alphanet_pl/files/demo").iterdir()) < 4e6
    )
    finished = cli("hydra.run.dir=run")
    metrics = json.loads(Path("run/metrics.json").read_text())
    before, after = (metrics[side]["test"]["top1"] for side in ("baseline", "result"))
    assert after["few"] > before["few"] + 15
    change = " ".join(f"{after[s] - before[s]:+.1f}" for s in ("few", "medium", "many", "overall"))
    assert f"change {change}" in " ".join(finished.out.split())
    assert f"reaches {metrics['tradeoff']['test']['few_by_plain_shift']:.1f} on few" in finished.out
    assert (len(finished.out.splitlines()), finished.err) == (10, "")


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


def test_compare_runs_everything_and_recommends_without_test_data(cli, toy):
    first = cli("compare", *toy.save("data"), "epochs=5", "--out", "a")
    rows = {
        row["method"]: row for row in csv.DictReader(Path("a/compare.csv").read_text().splitlines())
    }
    assert list(rows) == ["baseline", *METHODS, "logit_adjust_rare"]
    for name in METHODS:
        metrics = json.loads(Path("a", name, "metrics.json").read_text())
        assert float(rows[name]["few"]) == pytest.approx(
            metrics["result"]["test"]["top1"]["few"], abs=1e-3
        )
        assert float(rows[name]["rare_score"]) == pytest.approx(
            metrics["tradeoff"]["test"]["rare_score"]["result"], abs=1e-3
        )
    assert Path("a/curves.png").exists()

    toy.parts["test"] = (toy.parts["test"][0], np.roll(toy.parts["test"][1], 1))
    cli("compare", *toy.save("data"), "epochs=5", "--out", "b")
    recommendation = Path("b/recommendation.txt").read_text()
    assert recommendation.startswith("Recommended")
    assert recommendation in first.out


def test_compare_without_validation_data_names_what_it_left_out(cli, toy):
    out = cli("compare", *toy.save("data"), "data.use_val=false", "k=9", "--out", "a").out
    assert "No recommendation" in out
    assert "Left out: alphanet. k=9" in out
