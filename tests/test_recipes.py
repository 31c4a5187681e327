"""Each recipe in examples/ runs to its end, and what it serves has the result that we reported."""

import re
import runpy

import pandas as pd
import pytest

from tests.toy import ROOT

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        for variable in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):
            monkeypatch.setenv(variable, "0")
        fixed = runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")["fixed"]
        served = float(re.search(r"top-1 accuracy is ([\d.]+)%", capsys.readouterr().out)[1])
        before, after = (fixed.metrics[side]["test"]["top1"] for side in ("baseline", "result"))
        assert served == pytest.approx(after["overall"], abs=0.051)
        assert after["few"] > before["few"] + 10
        assert abs(served - before["overall"]) > 1

    return run


@pytest.fixture
def phrases(shared, tmp_path):
    """Patients' phrases for the 16 commonest side effects, with few of the last 10 in training."""
    table = pd.read_csv(
        shared / "data/text/askapatient.tsv", sep="\t", names=["text", "label"], quoting=3
    ).sample(frac=1, random_state=0)
    table = table[~table.text.str.lower().duplicated()]
    rank = table.label.map({name: r for r, name in enumerate(table.label.value_counts().index)})
    place = table.groupby("label").cumcount()
    is_kept = place < rank.map(lambda r: 38 if r < 6 else 12)
    for part, rows in {"val": place < 3, "test": place.between(3, 7), "train": place > 7}.items():
        table[rows & is_kept & (rank < 16)].to_csv(tmp_path / f"{part}.csv", index=False)
    return tmp_path


@pytest.mark.vision
@pytest.mark.parametrize("name", ["trainer_to_pipeline", "lora_adapter"])
def test_a_text_recipe(run, phrases, name):
    run(name, phrases)


@pytest.mark.vision
def test_the_onnx_recipe(run):
    run("onnx_export")


def test_the_lightning_recipe(run):
    run("lightning_checkpoint")
