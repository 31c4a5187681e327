"""Stack and its rivals on the real bundles' test sets: python -m benchmarks.quality"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import torch
from alphanet_pl.system.allocator import keep_freed_memory
from torch.nn import functional

from alphanet_pl.evaluation.intervals import Estimate
from alphanet_pl.evaluation.objectives import MEASURE_OF
from alphanet_pl.methods.built_in import METHODS, StackSettings
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.interface import Budgets
from benchmarks.bundles import print_header, print_row, real_bundles
from benchmarks.rivals import RIVALS, Tuned, all_rows, temperature_scaled

OURS = ("alphanet", "blend", "crt", "refit", "stack")


def rival_scores(problem, features):
    for name, rival in RIVALS.items():
        tuned = Tuned(problem, rival)
        if name == "refit":
            plain = tuned.scores(features, "balanced_accuracy", with_prior=False)
            yield from ((name, objective, plain) for objective in MEASURE_OF)
            name = f"{name}, tuned prior"
        yield from ((name, aim, tuned.scores(features, aim)) for aim in MEASURE_OF)


def own_scores(problem, features):
    for objective in MEASURE_OF:
        aimed = replace(problem, objective=objective)
        yield "baseline", objective, problem.head.scores(features)
        for name in OURS:
            yield f"`{name}`", objective, fit_method(aimed, METHODS[name]()).head.scores(features)
        alone = fit_method(replace(aimed, val=None), StackSettings())
        yield "`stack`, no validation data", objective, alone.head.scores(features)


def measured(bundle, problem):
    """By objective and method an estimate; and by method the log-loss."""
    features, labels = all_rows(bundle.test), bundle.test.labels
    estimates = defaultdict(dict)
    losses = {"baseline": problem.head.scores(features)}
    losses["temperature scaling"] = temperature_scaled(problem, features)
    for source in (own_scores, rival_scores):
        for name, objective, scores in source(problem, features):
            predictions = scores.argmax(dim=1).numpy()
            estimates[objective][name] = Estimate.of(predictions, labels.numpy(), objective)
            if name == "`stack`":
                losses[f"`stack objective={objective}`"] = scores
    return estimates, {k: float(functional.cross_entropy(v, labels)) for k, v in losses.items()}


def mean_of(estimates):
    """The demo's two heads share their test samples, so their errors add."""
    by_samples = defaultdict(int)
    for name, estimate in estimates.items():
        by_samples[name.removesuffix("_crt")] += estimate.errors / len(estimates)
    value = np.mean([each.value for each in estimates.values()])
    return Estimate(float(value), np.concatenate(list(by_samples.values())))


def with_interval(estimate):
    return "{:+.1f} [{:+.1f}, {:+.1f}]".format(estimate.value, *estimate.interval)


def budget_cell(bundle, problem, budgets):
    head = fit_method(replace(problem, budgets=budgets), StackSettings()).head
    before, after = (problem.evaluate(h, bundle.test).accuracy["top1"] for h in (bundle.head, head))
    return " / ".join(f"{after[s] - before[s]:+.1f}" for s in ("overall", "base", "few"))


if __name__ == "__main__":
    keep_freed_memory()
    torch.set_num_threads(1)
    bundles = real_bundles()
    results = {name: measured(*pair) for name, pair in bundles.items()}
    for objective in MEASURE_OF:
        by_bundle = {name: estimates[objective] for name, (estimates, _) in results.items()}
        print_header(objective, *bundles, "mean", "stack's lead")
        for method in next(iter(by_bundle.values())):
            values = [each[method].value for each in by_bundle.values()]
            lead = mean_of({n: each["`stack`"] - each[method] for n, each in by_bundle.items()})
            shown = "" if method == "`stack`" else with_interval(lead)
            print_row(method, *values, f"{np.mean(values):.2f}", shown)

    print_header("log-loss", *bundles, "mean")
    for method in next(iter(results.values()))[1]:
        values = [losses[method] for _, losses in results.values()]
        print_row(method, *(f"{value:.2f}" for value in (*values, np.mean(values))))

    print_header("stack's change in top-1: overall / base / few", *bundles)
    for name, budgets in (
        ("no budget", Budgets()),
        ("`budget=1`", Budgets(overall=1)),
        ("`base_budget=1`", Budgets(base=1)),
    ):
        print_row(name, *(budget_cell(*pair, budgets) for pair in bundles.values()))
