"""Published corrections that are not in the product, tuned with the data and folds that stack has.

A rival maps a training's samples to its candidates, each a function from features to scores. Every
candidate is scored on the three validation folds that it was fitted without. The best, with a
multiple of the log counts added if the rival is given one, is fitted again on all samples.
"""

import numpy as np
import torch
from torch.nn import functional

from alphanet_pl.bundle.head import Head
from alphanet_pl.evaluation.accuracy import objective_value
from alphanet_pl.methods.linear.cross_fitting import CrossFitData
from alphanet_pl.methods.linear.solver import LOG_FLOOR, DesignMatrix, SoftmaxRegression
from alphanet_pl.methods.linear.terms import unit_discriminant_rows, without_bias
from alphanet_pl.methods.selection.prior import centred_log_counts
from alphanet_pl.methods.selection.tuning import predict_with_offsets

STRENGTHS = [step / 10 for step in range(-20, 16)]
STOPS = (10, 30, 100, 300)


def all_rows(samples):
    return samples.features.rows(torch.arange(len(samples)))


def logit_adjustment(data, training):
    return {"as it is": data.problem.head.scores}


def refit(data, training):
    """Balanced softmax (Ren et al. 2020) on every sample, with far more passes than ours takes."""
    design = DesignMatrix.build(
        training.samples, data.scaler, training.means, cap=len(training.samples)
    )
    head, found = without_bias(12 * unit_discriminant_rows(training.means, data.covariance)), {}
    weights, offsets = torch.ones(len(training.counts)), training.counts.log().clamp(min=LOG_FLOOR)
    for penalty in (1.0, 0.3, 0.1, 0.03, 0.01):
        head = SoftmaxRegression(design, data.covariance, penalty, weights, offsets).solve(head, 16)
        found[penalty] = data.scaler.inverse_transform_head(head).scores
    return found


def gda(data, training):
    """The head plus a shrunk linear discriminant (Wang et al. 2024)."""
    own, covariance, found = data.problem.head, data.covariance, {}
    probe = all_rows(data.problem.train.subset(torch.arange(0, len(data.problem.train), 20)))
    for shrinkage in (0.1, 0.4, 0.8):
        rows = covariance.solve(training.means, 1 - shrinkage, shrinkage * covariance.mean_variance)
        lda = data.scaler.inverse_transform_head(
            Head(rows, -(rows * training.means).sum(dim=1) / 2)
        )
        unit = float(own.scores(probe).std(dim=1).mean() / lda.scores(probe).std(dim=1).mean())
        for alpha in (0.25, 0.5, 1, 2, 4):
            # At the head's own scale, on which the strengths of the log counts are set.
            pairs = ((own.weight, lda.weight), (own.bias, lda.bias))
            mixed = Head(*((a + alpha * unit * b) / (1 + alpha) for a, b in pairs))
            found[shrinkage, alpha] = mixed.scores
    return found


def marc(data, training):
    """a z + b ‖w‖ (Wang et al. 2022)."""
    norms = data.problem.head.weight.norm(dim=1)
    return _trained(data, training, lambda z, x, a, b, v: (1 + a) * z + b * norms)


def disalign(data, training):
    """(1 + s a) z + s b, with s = sigmoid(v x + c) (Zhang et al. 2021)."""

    def scores(z, x, a, b, v):
        s = (data.scaler.transform(x) @ v[:-1] + v[-1]).sigmoid()[:, None]
        return z + s * (a * z + b)

    return _trained(data, training, scores)


def _trained(data, training, scores):
    """With loss weights n^-1.2, at two rates and four lengths.

    The head has seen the training samples, so validation samples alone are a candidate too.
    """
    head, found = data.problem.head, {}
    features, labels = all_rows(training.samples), training.samples.labels
    frozen = head.scores(features)
    for first in (0, len(data.problem.train)):
        chances = labels[first:].bincount()[labels[first:]].double() ** -1.2
        for rate in (0.005, 0.05):
            sizes = (head.classes, head.classes, head.width + 1)
            numbers = [torch.zeros(size, requires_grad=True) for size in sizes]
            optimizer = torch.optim.Adam(numbers, lr=rate)
            generator = torch.Generator().manual_seed(0)
            draws = first + chances.multinomial(STOPS[-1] * 256, True, generator=generator)
            for step, rows in enumerate(draws.split(256), 1):
                optimizer.zero_grad()
                changed = scores(frozen[rows], features[rows], *numbers)
                functional.cross_entropy(changed, labels[rows]).backward()
                optimizer.step()
                if step in STOPS:
                    kept = [each.detach().clone() for each in numbers]
                    found[first, rate, step] = lambda x, k=kept: scores(head.scores(x), x, *k)
    return found


class Tuned:
    def __init__(self, problem, rival):
        data, self._logs, self._labels = (
            CrossFitData(problem),
            centred_log_counts(problem),
            problem.val.labels,
        )
        *folds, self._candidates = (rival(data, training) for training in data.training_sets())
        features, self._trials = all_rows(problem.val), {}
        for key in self._candidates:
            trials = torch.empty(len(STRENGTHS), len(features), dtype=torch.long)
            for index, candidates in enumerate(folds):
                held = data.fold == index
                scores = candidates[key](features[held])
                trials[:, held] = predict_with_offsets(scores, self._logs, STRENGTHS)
            self._trials[key] = trials

    def scores(self, features, objective, *, with_prior=True):
        """Strengths are smoothed over their neighbours, as stack's are."""
        near = np.exp(-((np.subtract.outer(STRENGTHS, STRENGTHS) / 0.2) ** 2) / 2)
        merits = {}
        for key, trials in self._trials.items():
            values = np.array([objective_value(row, self._labels, objective) for row in trials])
            if with_prior:
                smooth = near @ values / near.sum(axis=1)
                merits |= {(key, t): merit for t, merit in zip(STRENGTHS, smooth, strict=True)}
            else:
                merits[key, 0.0] = values[STRENGTHS.index(0.0)]
        key, strength = max(merits, key=merits.get)
        return self._candidates[key](features) + strength * self._logs


def temperature_scaled(problem, features):
    scores, log_factor = (
        problem.head.scores(all_rows(problem.val)),
        torch.zeros((), requires_grad=True),
    )
    optimizer = torch.optim.LBFGS([log_factor], line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = functional.cross_entropy(scores * log_factor.exp(), problem.val.labels)
        value.backward()
        return value.detach()

    optimizer.step(loss)
    return problem.head.scores(features) * log_factor.detach().exp()


RIVALS = {
    "logit adjustment": logit_adjustment,
    "MARC": marc,
    "DisAlign": disalign,
    "GDA": gda,
    "refit": refit,
}
