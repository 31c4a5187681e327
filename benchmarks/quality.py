"""Rare scores and budgets on the real bundles' test sets: python -m benchmarks.quality"""

from dataclasses import replace

import numpy as np

from alphanet_pl.evaluation.bootstrap import interval, resampled_rare_scores
from alphanet_pl.methods.alphanet.settings import AlphaNetSettings
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.settings import BlendSettings
from alphanet_pl.runs.comparison import contenders
from alphanet_pl.system.errors import InputError
from benchmarks.bundles import print_header, print_row, real_bundles

SEEDS = range(10)
RESAMPLES = 2000
METHODS = contenders(AlphaNetSettings(), {})


def heads_of(problem):
    """Each method's heads: ten seeds of alphanet, and one of any other."""
    fits = {
        name: [(replace(problem, seed=s), method) for s in (SEEDS if name == "alphanet" else [0])]
        for name, method in METHODS.items()
    }
    fits["blend, pool_val=false"] = [(problem, BlendSettings(pool_val=False))]
    fits["blend, no validation data"] = [(replace(problem, val=None), BlendSettings())]
    return {name: [fit_method(*each).head for each in several] for name, several in fits.items()}


def rare_scores(bundle, problem, heads):
    """By method: the rare score, then the same on each resample."""
    baseline = problem.evaluate(bundle.head, bundle.test)
    margins = {
        f"{name}/{index}": problem.evaluate(head, bundle.test).margins
        for name, several in heads.items()
        for index, head in enumerate(several)
    }
    is_right = (baseline.predictions == bundle.test.labels).numpy()
    resampled = resampled_rare_scores(margins, is_right, RESAMPLES)
    base = baseline.accuracy["top1"]["base"]
    scores = {
        key: np.append(each.curve().rare_score(base), resampled[key])
        for key, each in margins.items()
    }
    return {
        name: np.mean([scores[f"{name}/{i}"] for i in range(len(h))], axis=0)
        for name, h in heads.items()
    }


def with_interval(values):
    low, high = interval(values[1:])
    return f"{values[0]:+.1f} [{low:+.1f}, {high:+.1f}]"


def change(bundle, problem, head, part, split):
    before, after = (
        problem.evaluate(h, bundle.parts[part]).accuracy["top1"][split] for h in (bundle.head, head)
    )
    return after - before


def cost_and_gain(bundle, problem, head):
    return " / ".join(
        f"{change(bundle, problem, head, 'test', s):+.1f}" for s in ("overall", "few")
    )


def budget_cell(bundle, problem, method):
    try:
        head = fit_method(problem, method, budget=1).head
    except InputError:
        return "cannot be met"
    assert change(bundle, problem, head, "val", "overall") >= -1 - 1e-9
    return cost_and_gain(bundle, problem, head)


if __name__ == "__main__":
    bundles = real_bundles()
    heads = {name: heads_of(problem) for name, (_, problem) in bundles.items()}
    scores = [rare_scores(*bundles[name], heads[name]) for name in bundles]
    print_header("rare score", *bundles, "mean")
    for method in scores[0]:
        values = [float(each[method][0]) for each in scores]
        print_row(method, *values, float(np.mean(values)))

    print_header("blend's lead over", *bundles, "mean")
    for method in ("alphanet", "logit_adjust_rare"):
        leads = [each["blend"] - each[method] for each in scores]
        print_row(method, *map(with_interval, [*leads, np.mean(leads, axis=0)]))

    print_header("change on test, overall / few", *bundles)
    for name in ("alphanet", "blend", "shift", "logit_adjust"):
        print_row(
            f"{name}, budget=1", *(budget_cell(*pair, METHODS[name]) for pair in bundles.values())
        )
    print_row(
        "blend, budget=1, pool_val=true",
        *(budget_cell(*p, BlendSettings(pool_val=True)) for p in bundles.values()),
    )
    for name in ("blend", "blend, no validation data"):
        print_row(name, *(cost_and_gain(*bundles[each], heads[each][name][0]) for each in bundles))
