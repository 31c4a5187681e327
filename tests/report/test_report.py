import csv
import html
import json
import re
import shlex
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import alphanet_pl
from alphanet_pl.cli.main import main
from alphanet_pl.report.figures.decisions import plot_decisions
from alphanet_pl.report.figures.per_class import plot_extremes
from alphanet_pl.report.figures.style import use_style
from alphanet_pl.report.markup import Table
from alphanet_pl.report.predictions import OUTCOMES, Predictions
from alphanet_pl.report.study import collect_studies
from alphanet_pl.sweeps.plan import make_plan
from tests.toy import COUNTS, FEW, Toy, require, saved_linear

NAMES = [
    "a",
    "<b>x</b>",
    "b",
    "c",
    "=1+1",
    "$\\frac$",
    "d",
    "a_b & 5%",
    "café | [red]",
    "e",
    "$x$",
    "</script>",
]
GROUPS = np.arange(12) % 3
TOY = Toy()
FEATURES, LABELS = TOY.parts["test"]
IS_FEW = np.isin(np.arange(12), FEW)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Sweeps over ρ, k and the distance, one job that failed, and their report."""
    root = tmp_path_factory.mktemp("report")
    (root / "names").write_text("\n".join(NAMES))
    (root / "groups").write_text(
        "\n".join(f"{label},{group}" for label, group in enumerate(GROUPS))
    )
    sweep = [
        "-m",
        *TOY.save(root / "data"),
        f"data.names={root}/names",
        "epochs=3",
        "keep_scores=true",
        f"hydra.sweep.dir={root}/runs",
    ]
    assert main([*sweep, "rho=0.5,2", "metric=euclidean,random", "seed=0,1"]) == 0
    assert main([*sweep, "k=2,9"]) == 1
    shutil.rmtree(root / "data")
    options = ["--out", f"{root}/out", "--groups", f"{root}/groups"]
    focus = ["--focus", "rho=0.5", "--focus", "k=5", "--focus", "metric=euclidean"]
    assert main(["report", f"{root}/runs", *options, *focus]) == 0
    return root


def scores_of(root, pattern="*k5-rho0.5-euclidean*"):
    return [
        saved_linear(folder)(torch.from_numpy(FEATURES))
        for folder in sorted((root / "runs").glob(pattern))
    ]


def baseline_predictions():
    return (FEATURES @ TOY.weight.T + TOY.bias).argmax(axis=1)


@pytest.mark.parametrize("measure", ["top1", "top5", "group"])
def test_tables_equal_a_count_from_the_saved_classifiers(root, measure):
    table = pd.read_csv(root / f"out/tables/{measure}.csv")
    assert table.method.tolist() == ["baseline"] + ["alphanet"] * 5
    counts = np.array(COUNTS)[LABELS]
    masks = {
        "few": counts < 20,
        "medium": (counts >= 20) & (counts <= 100),
        "many": counts > 100,
        "overall": counts > 0,
    }
    for row in table.to_dict("records"):
        baseline = [torch.from_numpy(FEATURES @ TOY.weight.T + TOY.bias)]
        seeds = (
            baseline
            if row["method"] == "baseline"
            else scores_of(root, f"*k{row['k']:g}-rho{row['rho']:g}-{row['metric']}*")
        )
        best = np.array(
            [scores.topk(5 if measure == "top5" else 1).indices.numpy() for scores in seeds]
        )
        hits = (
            GROUPS[best] == GROUPS[LABELS, None] if measure == "group" else best == LABELS[:, None]
        ).any(axis=2)
        for split, mask in masks.items():
            accuracies = pd.Series(100 * hits[:, mask].mean(axis=1))
            assert (row[split], row[f"{split}_sd"]) == pytest.approx(
                (accuracies.mean(), accuracies.std() if accuracies.nunique() > 1 else np.nan),
                abs=1e-3,
                nan_ok=True,
            )


def test_bin_counts_equal_a_count_from_the_saved_classifiers(root):
    features, labels = TOY.parts["train"]
    means = np.stack([features[labels == label].mean(axis=0) for label in range(12)])

    def bin_of(kind, scope, label, prediction):
        pool = [
            c for c in range(12) if c != label and (scope == "all" or IS_FEW[c] != IS_FEW[label])
        ]
        near = sorted(pool, key=lambda c: np.linalg.norm(means[c] - means[label]))[:5]
        is_near = prediction in near if kind == "feature" else GROUPS[prediction] == GROUPS[label]
        return OUTCOMES[0 if prediction == label else 1 if is_near else 2]

    expected = Counter(
        (kind, scope, bin_of(kind, scope, label, before), bin_of(kind, scope, label, after))
        for scores in scores_of(root)
        for label, before, after in zip(
            LABELS, baseline_predictions(), scores.argmax(dim=1).numpy(), strict=True
        )
        for kind in ("feature", "group")
        for scope in ("all", "rare" if IS_FEW[label] else "base")
    )
    rows = pd.read_csv(root / "out/tables/prediction_bins.csv").to_dict("records")
    assert (
        Counter(
            {
                (r["neighbours"], r["classes"], r["before"], after): r[after]
                for r in rows
                for after in OUTCOMES
            }
        )
        == expected
    )


def test_explain_gives_the_saved_combination_and_who_paid(root, cli):
    folder = next((root / "runs").glob("*k5-rho2-euclidean-seed0*"))
    out = cli("explain", folder, "=1+1").out
    terms = {
        name: float(value)
        for name, value in re.findall(r"^(\S.*?) +([+-]\d\.\d{3})$", out, re.MULTILINE)
    }
    rebuilt = TOY.weight[4] + sum(
        value * TOY.weight[NAMES.index(name)] for name, value in terms.items()
    )
    np.testing.assert_allclose(rebuilt, saved_linear(folder).weight[4], atol=0.01)

    after = np.array(
        [scores.argmax(dim=1).numpy() for scores in scores_of(root, "*k5-rho2-euclidean*")]
    )
    lost = ((after == 4) & (baseline_predictions() == LABELS) & ~IS_FEW[LABELS]).sum() / 2
    out = cli("explain", root / "runs", "4", "--focus", "rho=2", "--focus", "metric=euclidean").out
    assert f"Base samples lost to it: {round(lost, 1):g}" in out
    assert f"{100 * (after[:, LABELS == 4] == 4).mean():.1f} ±" in out
    assert "not the label or name" in cli.refusal("explain", folder, "zebra")


def test_explain_shows_what_a_frequent_class_is_now_confused_with(cli):
    Path("names").write_text("\n".join(NAMES))
    folder = "run"
    cli.run(folder, *TOY.save("data"), "data.names=names", "method=shift", "method.amount=8")
    before = baseline_predictions()
    after = saved_linear(folder)(torch.from_numpy(FEATURES)).argmax(dim=1).numpy()
    recall = [np.bincount(LABELS, each == LABELS) / 0.15 for each in (before, after)]
    worst = int(np.where(IS_FEW, 0, recall[1] - recall[0]).argmin())
    out = cli("explain", folder, worst).out
    assert f"{recall[0][worst]:.1f}% before, {recall[1][worst]:.1f}% after" in out
    errors = np.bincount(after[(worst == LABELS) & (after != worst)])
    assert f"Confused with, now:    {NAMES[errors.argmax()]} ({errors.max()})" in out
    lost = ((worst == LABELS) & (before == worst) & (after != worst)).sum()
    assert f"right and are now wrong: {lost}, to " in out
    losers = cli("explain", folder).out.partition("lost most")[2].splitlines()
    assert losers[4].startswith(f"{NAMES[worst]} ")


def test_the_coverage_plot_shows_what_the_rules_achieve(root):
    (study,), _ = collect_studies(root / "runs")
    setting = study.settings[0]
    with use_style():
        axes = plot_decisions(study, [setting])[0].draw().axes[0]
    fixed = alphanet_pl.load(setting.runs[0].folder)
    ranges = [[int(n) for n in tick.get_text().split("–")] for tick in axes.get_xticklabels()]
    sizes = np.array(COUNTS)[LABELS]
    for line, average in zip(axes.lines, ("macro", "micro"), strict=False):
        sets = np.asarray(fixed.prediction_sets(0.9, average=average).predict(FEATURES))
        covered = sets[np.arange(len(LABELS)), LABELS]
        expected = [100 * covered[(r[0] <= sizes) & (sizes <= r[-1])].mean() for r in ranges]
        np.testing.assert_allclose(line.get_ydata(), expected)


def test_names_stay_text_in_terminal_tables_and_figures(root, cli):
    rare = [NAMES[c] for c in FEW]
    out = cli("explain", root / "runs").out
    assert all(name in out for name in rare)
    tables = root / "out/tables"
    first_cells = [
        row[0] for row in csv.reader((tables / "rare_classes.csv").read_text().splitlines())
    ]
    assert first_cells[1:] == ["<b>x</b>", "'=1+1", "a_b & 5%", "$x$"]
    latex = (tables / "rare_classes.tex").read_text()
    assert all(text in latex for text in (r"\textless{}b\textgreater{}x", r"a\_b \& 5\%", r"\$x\$"))
    assert r"| \<b\>x\</b\> |" in (tables / "rare_classes.md").read_text()
    table = Table("t", "", "", pd.DataFrame({"name": ["[a]\\é|\n"]}))
    assert r"{[}a{]}\textbackslash{}é\textbar{}" in table.latex()

    (study,), _ = collect_studies(root / "runs")
    with use_style():
        labels = [
            label
            for axes in plot_extremes(Predictions(study, study.settings[0])).draw().axes
            for label in axes.get_yticklabels()
        ]
    assert {label.get_text() for label in labels} & set(rare)
    assert not any(label.get_parse_math() for label in labels)


def test_every_figure_is_there_as_png_and_pdf(root):
    names = (
        "bins class_changes coverage curves distance extremes flow_feature flow_group headline k "
        "mixes precision random reliability rho training"
    )
    expected = {f"{name}.{kind}" for name in names.split() for kind in ("png", "pdf")}
    assert {path.name for path in (root / "out/figures").iterdir()} == expected


def test_the_page_works_alone_and_offline_in_a_browser(root, tmp_path):
    from playwright.sync_api import sync_playwright

    browser_path = shutil.which("chromium") or shutil.which("chromium-browser")
    require(browser_path, "Chromium")
    shutil.copy(root / "out/index.html", tmp_path)
    problems, requests = [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path).new_page(offline=True)
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", problems.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "index.html").as_uri())
        assert (
            page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 16
        )
        assert "k=9 is above" in page.inner_text(".notice")
        assert page.locator("b").count() == 0

        def column(number):
            return page.locator(
                f".rare_classes tbody tr:visible td:nth-child({number})"
            ).all_inner_texts()

        assert column(1) == [NAMES[c] for c in FEW]
        page.click(".rare_classes th:nth-child(2) button")
        assert column(2) == ["3", "6", "12", "19"]
        page.click(".rare_classes th:nth-child(2) button")
        assert column(2) == ["19", "12", "6", "3"]
        page.fill(".rare_classes input", "<B>")
        assert column(1) == ["<b>x</b>"]

        page.set_viewport_size({"width": 1100, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") == 1100
        page.set_viewport_size({"width": 390, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        assert (
            page.locator(".panels:visible").count() == 16 - page.locator("img:visible").count() > 5
        )
        assert (
            page.locator("figure").first.bounding_box()["y"]
            < page.locator(".answer").bounding_box()["y"]
            < 800
        )
    assert (problems, len(requests)) == ([], 1)


@pytest.mark.usefixtures("unrendered_figures")
def test_published_figures_stand_beside_an_experiments_and_absent_sweeps_give_commands(cli):
    Path("ids").write_text("n01440764\nn01443537\nn02084071\nn02121808\n" * 3)
    require(Path("/usr/share/wordnet/data.noun").exists(), "Debian's wordnet-base")
    cli.run("run", "+experiment=imagenetlt_crt", *TOY.save("my data"), "epochs=1")
    cli("report", "run", "--wordnet-ids", "ids")
    tables = {name: pd.read_csv(f"run/report/tables/{name}.csv") for name in ("top1", "wordnet")}
    assert tables["top1"].published_few.tolist() == [27.4, 39.7]
    assert tables["wordnet"].published_overall.tolist() == [62.3, 60.9]
    assert (tables["wordnet"].overall > tables["top1"].overall).all()

    command = html.unescape(
        re.search("<pre>(.*)</pre>", Path("run/report/index.html").read_text())[1]
    )
    jobs = make_plan(shlex.split(command)[1:]).jobs
    assert len(jobs) == 120
    assert jobs[0].data_description == json.loads(Path("run/metrics.json").read_text())["data"]


@pytest.mark.usefixtures("unrendered_figures")
def test_several_inputs_empty_splits_and_unmeasured_runs(cli):
    small = Toy(counts=(40, 5))
    cli.run("runs/two classes", *small.save("data"), "method=ncm", "data.name=<i>")
    small.parts = {"train": small.parts["train"]}
    cli.run("runs/unmeasured", *small.save("train_only"), "method=shift", "data.name=<i>")
    shutil.copytree("runs/two classes", "runs/copy")
    cli("report", "runs", "--out", "out")
    page = Path("out/index.html").read_text()
    assert (page.count("<h2"), page.count("; 1 run."), "<i>" in page) == (2, 2, False)
    assert "nothing was measured" in page
    assert "no finished run" in cli.refusal("report", "data")
    Path("index.html").write_text("mine")
    assert "left as it is" in cli.refusal("report", "runs", "--out", ".")


def test_a_blank_column_is_left_out_everywhere_but_in_csv(tmp_path):
    frame = pd.DataFrame({"name": ["a", ""], "combination": ["", ""], "gain": [1.0, 2.0]})
    Table("t", "", "", frame).save(tmp_path)
    assert (tmp_path / "t.md").read_text().startswith("| name | gain |\n")
    assert "name & gain" in (tmp_path / "t.tex").read_text()
    assert list(pd.read_csv(tmp_path / "t.csv")) == list(frame)
