"""The files that `predict` and `suggest` read and write."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import alphanet_pl

PREDICT = ("predict", "run", "new.npy", "--out", "out.csv")


@pytest.fixture
def fixed(cli, toy):
    fixed = alphanet_pl.correct(toy.head, **toy.parts, method="logit_adjust")
    fixed.save("run")
    np.save("new.npy", toy.parts["test"][0])
    return fixed


@pytest.mark.parametrize(
    "edit",
    [
        lambda table: table.assign(checked="yes"),
        lambda table: table.assign(label=3, name=3),
        lambda table: table.iloc[:-1],
    ],
    ids=["a new column", "edited cells", "a deleted row"],
)
def test_predict_replaces_its_own_file_until_someone_edits_it(cli, fixed, edit):
    cli(*PREDICT)
    cli(*PREDICT, "--top-k", 1)
    assert pd.read_csv("out.csv")["rank"].max() == 1
    edit(pd.read_csv("out.csv")).to_csv("out.csv", index=False)
    edited = Path("out.csv").read_bytes()
    assert "left as it is" in cli.refusal(*PREDICT)
    assert Path("out.csv").read_bytes() == edited


def test_a_prediction_file_from_elsewhere_is_judged_by_its_header(cli, fixed):
    Path("out.csv").write_text("row,rank,label,name,probability,note\n0,1,2,2,0.5,mine\n")
    assert "left as it is" in cli.refusal(*PREDICT)
    Path("out.csv").write_text("row,rank,label,name,probability\n0,1,2,2,0.5\n")
    cli(*PREDICT)
    assert len(pd.read_csv("out.csv")) == 5 * len(np.load("new.npy"))


@pytest.mark.parametrize(("command", "column"), [("predict", "label"), ("suggest", "label_1")])
def test_row_numbers_count_the_empty_rows_of_the_file(cli, fixed, command, column):
    table = pd.DataFrame(np.load("new.npy")).add_prefix("x")
    table.iloc[[0, 7, 8]] = np.nan
    table.to_csv("new.csv", index=False)
    found = pd.read_csv(io.StringIO(cli(command, "run", "new.csv", "--top-k", 1).out))
    assert np.array_equal(fixed.predict(table.to_numpy()[found.row]), found[column])
