"""What each part of blend is worth, on validation folds alone: python -m benchmarks.ablation"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch.nn import functional

from alphanet_pl.bundle.geometry import nearest_classes
from alphanet_pl.methods.blend.coefficients import cross_entropy, fit_coefficients, score_table
from alphanet_pl.methods.blend.directions import Direction, directions
from alphanet_pl.methods.blend.fitting import moved
from alphanet_pl.methods.blend.statistics import training_statistics
from alphanet_pl.methods.cross_validation import held_out_margins
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.settings import BlendSettings, LogitAdjustSettings, ShiftSettings
from benchmarks.bundles import print_header, print_row, real_bundles

FOLDS, ROTATIONS = 5, 2
DEFAULTS = BlendSettings()


def held_out_score(problem, fit, folds=FOLDS, rotations=ROTATIONS):
    base = problem.evaluate(problem.head, problem.val).accuracy["top1"]["base"]
    margins = (held_out_margins(problem, problem.val, fit, folds, r) for r in range(rotations))
    return float(np.mean([each.curve().rare_score(base) for each in margins]))


def method(settings):
    return lambda problem: fit_method(problem, settings).head


def varied(problem, without=(), extra=lambda *_: [], loss=cross_entropy):
    """Blend with directions taken out or added, or with another loss."""
    statistics, val = training_statistics(problem), problem.val
    pooled = val.subset(problem.splits.masks["few"][val.labels].nonzero()[:, 0])
    kept = [
        each
        for each in directions(problem, statistics, pooled)
        if not each.name.startswith(without)
    ]
    found = kept + extra(problem, statistics, pooled)
    table, names = (
        score_table(val, problem.splits, statistics, found),
        [each.name for each in found],
    )
    penalties = DEFAULTS.penalty, DEFAULTS.class_penalty
    fitted = fit_coefficients(table, names, len(problem.splits.few), *penalties, loss)
    return moved(problem, statistics, found, fitted / table.sizes)


def neighbour_rows(problem, statistics, pooled=None):
    nearest, _ = nearest_classes(problem.means, problem.splits.few, problem.splits.base, 5)
    return [Direction("neighbour", rows=statistics.head.weight[classes]) for classes in nearest.T]


def strongly_shrunk(problem, statistics, pooled):
    return directions(problem, training_statistics(problem, 0.8), pooled)[4:]


def trade_loss(table, rare, sharpness):
    """A bounded loss on rare against the best base class, over samples that can be got right."""
    best = table.base_scores[:, 0]
    own = torch.where(table.is_few, rare[:, 0], sharpness * best)
    chance = (own - torch.logaddexp(rare.logsumexp(dim=1), sharpness * best)).mul(0.5).exp()
    return 2 * (1 - chance) * (table.is_few | (table.label_scores == best))


def cross_validated(problem):
    candidates = [method(BlendSettings(penalty=penalty)) for penalty in (0.5, 0.05, 5)]
    return max(candidates, key=lambda fit: held_out_score(problem, fit, 3, 1))(problem)


def bounded_network(problem):
    """AlphaNet's network with ‖α‖₁ ≤ 1, an own-row gain and a bias, fitted to validation data."""
    statistics, few = training_statistics(problem), problem.splits.few
    own = [
        Direction("constant", biases=torch.ones(len(few))),
        Direction("own row", rows=statistics.head.weight[few]),
    ]
    found = own + neighbour_rows(problem, statistics)
    table = score_table(problem.val, problem.splits, statistics, found)
    inputs = torch.cat([each.rows for each in found[1:]], dim=1)
    torch.manual_seed(0)
    sizes = [inputs.shape[1], 32, 32, 32, len(found)]
    layers = torch.nn.ModuleList(map(torch.nn.Linear, sizes, sizes[1:]))
    log_sharpness = torch.zeros((), requires_grad=True)
    optimizer = torch.optim.AdamW([*layers.parameters(), log_sharpness], lr=0.01)

    def coefficients():
        hidden = inputs
        for layer in layers[:-1]:
            hidden = functional.leaky_relu(layer(hidden))
        free, alphas = layers[-1](hidden).split([2, 5], dim=1)
        return torch.cat([free, alphas / alphas.abs().sum(dim=1, keepdim=True).clamp(min=1)], dim=1)

    for _ in range(150):
        optimizer.zero_grad()
        rare = table.rare_scores + (table.terms * (coefficients() * table.sizes)[table.rivals]).sum(
            dim=2
        )
        (
            cross_entropy(table, log_sharpness.exp() * rare, log_sharpness.exp()) @ table.weights
        ).backward()
        optimizer.step()
    return moved(problem, statistics, found, coefficients().detach())


def two_a_class(fit):
    def fit_on_fewer(problem):
        return fit(
            replace(
                problem,
                val=problem.val.subset((problem.val.stratified_ranks()[0] < 2).nonzero()[:, 0]),
            )
        )

    return fit_on_fewer


VARIANTS = {
    "blend": method(DEFAULTS),
    "without the discriminant": partial(varied, without=("disc", "unit", "base disc")),
    "without the transfer from base classes": partial(varied, without="base"),
    "without per-class coefficients": method(BlendSettings(class_penalty=1e4)),
    "without pooling": method(BlendSettings(pool_val=False)),
    "with two validation samples a class": two_a_class(method(DEFAULTS)),
    "with no validation data": lambda problem: method(DEFAULTS)(replace(problem, val=None)),
    "tried: a second, strongly shrunk covariance": partial(varied, extra=strongly_shrunk),
    "tried: five neighbours' rows": partial(varied, extra=neighbour_rows),
    "tried: a loss aimed at the trade": partial(varied, loss=trade_loss),
    "tried: a cross-validated penalty": cross_validated,
    "tried: a bounded AlphaNet instead": bounded_network,
    "rare-only logit adjustment": method(LogitAdjustSettings(rare_only=True)),
    "shift": method(ShiftSettings()),
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    problems = {name: problem for name, (_, problem) in real_bundles().items()}
    print_header("held-out rare score", *problems, "mean")
    for name, fit in VARIANTS.items():
        scores = [held_out_score(problem, fit) for problem in problems.values()]
        print_row(name, *scores, float(np.mean(scores)))
