"""The `table` command, on run folders that hold only a metrics.json with known numbers."""

import json
import shutil
import subprocess
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from alphanet_pl.report.messages import format_messages, run_messages
from alphanet_pl.report.ranks import Ranks, holm
from alphanet_pl.report.study import collect_studies
from tests.toy import require

pytestmark = pytest.mark.usefixtures("unrendered_figures")


def results(value):
    """One split's metrics. Each of the others is a simple function of the balanced accuracy."""
    if value is None:
        return {name: {"overall": None} for name in ("top1", "balanced_accuracy")}
    return {
        "top1": {"overall": 100 - value, "few": value / 2},
        "balanced_accuracy": {"overall": value},
        "mixes": {"backward50": value / 4},
        "ece": value / 10,
    }


def write_run(data, method, val, test, seed=0, *, settings=None, folder=None, **fields):
    settings = (settings or {}) | {"seed": seed}
    description = data if isinstance(data, dict) else {"name": data}
    metrics = {
        "format": 1,
        "method": method,
        "settings": settings,
        "data": description,
        "fingerprint": json.dumps(description),
        "val_use": "tuned",
        "baseline": {"val": results(val and 10.0), "test": results(test and 20.0)},
        "result": {"val": results(val), "test": results(test)},
        "tradeoff": {"val": None, "test": None},
    }
    folder = Path("runs", folder or str(len(list(Path().glob("runs/*")))))
    folder.mkdir(parents=True)
    (folder / "metrics.json").write_text(json.dumps(metrics | fields))


def table(cli, *options):
    out = cli("table", "runs", "--out", "out", *options).out
    return pd.read_csv("out/table.csv").set_index(["data", "method"]), out


def write_grid():
    """size=1 has the best single validation seed, 2 the best mean, and 3 the best test result."""
    for size, vals, tests in (
        (1, (70, 30), (40, 41)),
        (2, (55, 56), (44, 48)),
        (3, (45, 45), (90, 91)),
    ):
        for seed in (0, 1):
            write_run("a", "mine", vals[seed], tests[seed], seed, settings={"size": size})


def test_the_best_mean_on_validation_data_is_selected(cli):
    write_grid()
    found, out = table(cli, "--by", "balanced_accuracy")
    row = found.loc["a", "mine"]
    assert (row.selected, row["mean"], row.seeds, row.validation) == ("size=2", 46, 2, 55.5)
    assert row.sd == pytest.approx(np.std([44, 48], ddof=1))
    assert found.loc["a", "baseline"]["mean"] == 20
    assert "**46.0 ± 2.83**" in Path("out/table.md").read_text()
    assert "too few data sets" in out
    assert "Warning" not in out


def test_several_folders_give_the_table_of_their_parent(cli):
    write_grid()
    Path("runs/notes.txt").touch()
    table(cli)
    cli("table", *sorted(Path("runs").iterdir()), "runs/0")
    assert Path("runs/table/table.csv").read_text() == Path("out/table.csv").read_text()
    assert "is not a folder" in cli.refusal("table", "runs/0", "typo")


@pytest.mark.parametrize(
    ("options", "selected", "mean"),
    [
        ("--by accuracy", "size=3", 9.5),
        ("--by ece", "size=3", 9.05),
        ("--by top1/few", "size=2", 23),
        ("--by backward50", "size=2", 11.5),
        ("--show mixes.backward50", "size=2", 11.5),
        ("--show ece", "size=2", 4.6),
    ],
)
def test_any_metric_selects_or_is_shown(cli, options, selected, mean):
    write_grid()
    row = table(cli, *options.split())[0].loc["a", "mine"]
    assert (row.selected, row["mean"]) == (selected, pytest.approx(mean))
    best = pd.read_csv("out/ranks.csv").method[0]
    assert best == ("baseline" if "ece" in options or "accuracy" in options else "mine")


def test_a_class_prior_that_all_runs_share_sets_the_metric(cli):
    for size, plain, weighted in ((1, 60, 30), (2, 50, 40)):
        sides = {side: {"top1": {"overall": weighted}} for side in ("baseline", "result")}
        settings = {"size": size, "class_prior": [0.01] * 100}
        write_run(
            "a",
            "mine",
            plain,
            plain,
            settings=settings,
            under_prior=dict.fromkeys(("val", "test"), sides),
        )
    row = table(cli)[0].loc["a", "mine"]
    assert (row.metric, row["mean"], len(row.selected) < 60) == ("under_prior", 40, True)
    write_run("a", "other", 50, 50)
    assert table(cli)[0].loc["a", "mine"]["mean"] == 60


def test_changing_only_test_labels_changes_no_selection(cli, toy):
    selections = []
    for name in ("true", "wrong"):
        sweep = ["-m", "method=shift", "method.amount=0,3,30", f"hydra.sweep.dir={name}"]
        closing = cli(*toy.save(f"{name}_data"), *sweep).out
        cli("table", name)
        row = pd.read_csv(f"{name}/table/table.csv").iloc[1]
        selections.append(row.selected)
        assert closing.split("\nshift")[1].split()[:3:2] == [row.selected, f"{row.validation:.1f}"]
        assert f"shift {row.selected} on" in cli("explain", name).out
        # With these labels, the largest shift is perfect on test data.
        features = toy.parts["test"][0]
        shifted = features @ toy.weight.T + toy.bias + 30 * np.isin(np.arange(12), [1, 4, 7, 10])
        toy.parts["test"] = features, shifted.argmax(axis=1)
    assert selections == ["amount=3", "amount=3"]


def test_a_method_that_trains_on_validation_data_is_selected_out_of_fold(cli):
    for penalty, in_sample, out_of_fold in ((0.1, 99, 40), (2.0, 60, 45), (5.0, 55, 50)):
        common = {"settings": {"penalty": penalty}, "val_use": "fitted"}
        write_run("a", "stack", in_sample, 50, held_out=results(out_of_fold), **common)
        write_run("no folds", "stack", in_sample, 50, **common)
        write_run("no validation", "stack", None, 50, **common)
        write_run("seen", "stack", in_sample, 50, val_seen=True, **common)
    found, out = table(cli)
    stack = found.xs("stack", level="method")
    assert stack.selected.tolist() == ["penalty=5", *["penalty=2"] * 3]
    assert stack.basis.tolist() == ["out-of-fold", *["nearest to defaults"] * 3]
    assert stack.validation.isna().tolist() == [False, True, True, True]
    for name, reason in (
        ("no folds", "no out-of-fold result"),
        ("no validation", "no validation data"),
        ("seen", "already trained on"),
    ):
        (line,) = (each for each in out.splitlines() if each.startswith(f"Warning for {name},"))
        assert reason in line
    assert Path("out/table.tex").read_text().count(r"50.0$\dagger$") == 3


def test_imbalances_are_data_sets_and_equal_seeds_have_no_deviation(cli):
    for imbalance in (100, 10, 50):
        for seed in (0, 1):
            write_run({"name": "a", "imbalance": imbalance}, "ncm", 50, 50.1, seed, fingerprint="a")
    write_run("only validation", "ncm", 50, None)
    found, out = table(cli)
    names = [f"a (imbalance={ratio})" for ratio in (10, 50, 100)]
    assert found.index.unique("data").tolist() == [*names, "only validation"]
    assert found["mean"]["only validation"].isna().all()
    assert "±" not in out
    assert "Warning for only validation: There is no test data" in out


def test_each_warning_is_shown_once_with_its_data_set(cli):
    for data in "ab":
        for size, seed in product((1, 2), (0, 1)):
            warnings = ["Rows leak.", *[f"Recall fell by {size}.{seed} points."] * (data == "a")]
            write_run(data, "mine", 50 + size, 50, seed, settings={"size": size}, warnings=warnings)
    studies, _ = collect_studies(Path("runs"))
    messages = [m for s in studies for m in run_messages(s, "warnings", s.settings[1:])]
    assert format_messages("Warning", messages) == [
        "Warning for a; b: Rows leak.",
        "Warning for a, mine size=2 (and 3 more runs): Recall fell by 2.0 points.",
    ]
    assert table(cli)[1].count("Rows leak.") == 1


def test_runs_from_different_code_get_a_warning(cli):
    def code(commit="a" * 40, digest="x"):
        return {"version": "1", "commit": commit, "targets": {"my.Method": digest}}

    for name, other in (("same", code()), ("edited", code(digest="y")), ("moved", code("b" * 40))):
        write_run(name, "mine", 50, 50, 0, code=code())
        write_run(name, "mine", 50, 51, 1, code=other)
    warnings = [line for line in table(cli)[1].splitlines() if line.startswith("Warning")]
    assert [line.split()[2] for line in warnings] == ["edited,", "moved,"]
    assert "my.Method was edited" in warnings[0]


@pytest.mark.parametrize("n_data_sets", [7, 15])
def test_ranks_and_p_values_equal_scipys(cli, n_data_sets):
    scores = np.random.default_rng(0).integers(21, 27, (n_data_sets, 3)) + np.array([0, 2, 5.0])
    for index, row in enumerate(scores):
        for method, value in zip("abc", row, strict=True):
            write_run(f"data {index}", method, 50, value)
    table(cli)
    columns = dict(zip(["baseline", *"abc"], [np.full(n_data_sets, 20.0), *scores.T], strict=True))
    ranks = pd.read_csv("out/ranks.csv").set_index("method").loc[list(columns)]
    expected = stats.rankdata(-np.array([*columns.values()]), axis=0).mean(axis=1)
    np.testing.assert_allclose(ranks.average_rank, expected)
    np.testing.assert_allclose(ranks.friedman_p, stats.friedmanchisquare(*columns.values()).pvalue)
    pairs = pd.read_csv("out/pairs.csv")
    p_values = [stats.wilcoxon(columns[a], columns[b]).pvalue for a, b in pairs.to_numpy()[:, :2]]
    assert len(pairs) == 6
    np.testing.assert_allclose(pairs.p, p_values)
    np.testing.assert_allclose(pairs.p_holm, holm(np.array(p_values)))


def test_holms_correction():
    adjusted = holm(np.array([0.04, 0.005, 0.6, 0.03, 0.7]))
    np.testing.assert_allclose(adjusted, [0.12, 0.025, 1, 0.12, 1])


def test_the_plot_joins_only_methods_that_do_not_differ():
    noise = np.random.default_rng(0).normal(size=(12, 4))
    ranks = Ranks.of(pd.DataFrame(noise + np.array([20, 20, 10, 0]), columns=list("abcd")))
    assert [sorted(clique) for clique in ranks.find_cliques()] == [["a", "b"]]
    assert "too few data sets to tell any pair" in Ranks.of(ranks.scores[:7]).describe()


def test_a_missing_result_is_left_out_of_the_ranks():
    scores = pd.DataFrame({"a": [1, 2, 3], "b": [2, 3, 4], "rare": [9, np.nan, np.nan]})
    assert Ranks.of(scores).average.to_dict() == {"b": 1, "a": 2}
    assert "leave out rare" in Ranks.of(scores).describe()


def test_the_latex_table_compiles_alone_and_in_a_paper(cli):
    require(shutil.which("pdflatex"), "pdflatex")
    for name in (r"a_b & 5% \input{x} $", "café 数据 ą", "[x] #1 ~^", *map(str, range(12))):
        for seed in (0, 1):
            write_run(name, "my_method", 50, 50 + seed, seed)
    table(cli)
    Path("out/paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}"
        r"\typeout{the paper goes on}\end{document}"
    )
    for name in ("table", "paper"):
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", name]
        log = subprocess.run(command, cwd="out", check=True, capture_output=True).stdout
        assert b"Overfull" not in log
        assert Path(f"out/{name}.pdf").exists()
    assert b"the paper goes on" in log


def test_bad_requests_are_refused_and_nothing_is_overwritten(cli):
    write_grid()
    assert "is not a metric" in cli.refusal("table", "runs", "--by", "ece/few")
    assert "always selected on validation" in cli.refusal("table", "runs", "--by", "test/top1")
    assert "No run has a value for nll" in cli.refusal("table", "runs", "--show", "nll")
    Path("table.tex").write_text("mine")
    assert "left as it is" in cli.refusal("table", "runs", "--out", ".")
    assert (Path("table.tex").read_text(), Path("table.csv").exists()) == ("mine", False)
