"""What `compare`'s choice loses against the best method: python -m benchmarks.recommendation"""

from dataclasses import replace

import numpy as np
import torch

from alphanet_pl.methods.built_in import COMPARED_NAMES
from alphanet_pl.runs.choices import Choices
from alphanet_pl.runs.outcome import run_method
from alphanet_pl.runs.standings import BASELINE, Candidates, MethodRun, rank_methods
from alphanet_pl.system.errors import InputError
from benchmarks.bundles import print_header, print_row, real_bundles
from benchmarks.measuring import show

MOST_LOSS = 0.7


def compare(bundle, problem):
    """The standings, and each candidate's balanced accuracy on test data."""

    def run(name, settings):
        try:
            outcome = run_method(bundle, settings, Choices(), problem.resources)
        except InputError as error:
            return str(error)
        held_out = outcome.held_out_predictions
        return MethodRun(outcome.metrics(), None if held_out is None else held_out.numpy())

    standings = rank_methods(problem, Candidates(None, {}), run)
    sides = {name: metrics["result"] for name, metrics in standings.metrics.items()}
    sides[BASELINE] = standings.metrics["stack"]["baseline"]
    return standings, {n: side["test"]["balanced_accuracy"]["overall"] for n, side in sides.items()}


def simplest_of_the_tied(standings):
    """The earlier rule, with its intervals, which made no allowance for unseen outcomes."""
    for name in (BASELINE, *COMPARED_NAMES):
        if name in standings.scores:
            behind = replace(standings.behind(name), unseen_variance=0.0)
            if behind.interval[1] >= -1e-9:
                return name
    return standings.ranked[0]


RULES = {
    "recommended": lambda standings: standings.recommended,
    "best held-out score": lambda standings: standings.ranked[0],
    "simplest of the tied": simplest_of_the_tied,
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    print_header("bundle", "best on test data", *RULES)
    losses = []
    for bundle_name, pair in real_bundles().items():
        standings, on_test = compare(*pair)
        names = [max(on_test, key=on_test.get), *(rule(standings) for rule in RULES.values())]
        print_row(bundle_name, *(f"{name} {on_test[name]:.1f}" for name in names))
        losses.append([on_test[names[0]] - on_test[name] for name in names[1:]])
    means = np.mean(losses, axis=0)
    print_row("mean loss", "", *(f"{mean:.2f}" for mean in means))
    show("\nrecommended", f"{means[0]:.2f}", f"at most {MOST_LOSS}", means[0] <= MOST_LOSS)
