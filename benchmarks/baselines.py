"""Outside baselines, tuned on the same data as stack.

A published method maps a training set to its candidates, each a function from features to scores.
Every candidate is scored on the three validation folds that it was fitted without. The best, with
the best multiple of the log counts added, is fitted again on all samples.
"""

import warnings
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC
from torch.nn import functional

from alphanet_pl.core.prior import LOG_FLOOR
from alphanet_pl.core.samples import Features, Samples, Shard
from alphanet_pl.core.task import SINGLE_LABEL
from alphanet_pl.evaluation.accuracy import objective_value
from alphanet_pl.methods.linear.cross_fitting import CrossFitData
from alphanet_pl.methods.linear.solver import DesignMatrix, SoftmaxRegression
from alphanet_pl.methods.linear.terms import unit_discriminant_rows, without_bias
from alphanet_pl.methods.selection.prior import centred_log_counts
from alphanet_pl.methods.selection.tuning import predict_with_offsets

STRENGTHS = [step / 10 for step in range(-20, 16)]
STOPS = (10, 30, 100, 300)


def all_rows(samples):
    return samples.features.rows(torch.arange(len(samples)))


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


def disalign(data, training):
    """(1 + s a) z + s b, with s = sigmoid(v x + c) and loss weights n^-1.2 (Zhang et al. 2021).

    The candidates have two learning rates and four lengths of training. The head has seen the
    training samples, so fitting on the validation samples alone is a candidate too.
    """

    def scores(z, x, a, b, v):
        s = (data.scaler.transform(x) @ v[:-1] + v[-1]).sigmoid()[:, None]
        return z + s * (a * z + b)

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


def best_with_prior(trials, labels, objective):
    """The best (score, strength), with strengths smoothed over their neighbours as stack's are."""
    near = np.exp(-((np.subtract.outer(STRENGTHS, STRENGTHS) / 0.2) ** 2) / 2)
    values = np.array([objective_value(row, labels, objective) for row in trials])
    smooth = near @ values / near.sum(axis=1)
    return float(smooth.max()), STRENGTHS[smooth.argmax()]


def tuned_on_folds(baseline, problem, features, variants=None):
    """Predict by objective. `variants` are other forms of the problem to choose among."""
    logs, labels, val = centred_log_counts(problem), problem.val.labels, all_rows(problem.val)
    final, trials = {}, {}
    for variant, each in enumerate(variants or [problem]):
        data = CrossFitData(each)
        *folds, candidates = (baseline(data, training) for training in data.training_sets())
        for key, scores in candidates.items():
            found = torch.empty(len(STRENGTHS), len(val), dtype=torch.long)
            for index, fitted in enumerate(folds):
                held = data.fold == index
                found[:, held] = predict_with_offsets(fitted[key](val[held]), logs, STRENGTHS)
            final[variant, key], trials[variant, key] = scores, found
    predictions = {}
    for objective in SINGLE_LABEL.objectives:
        best = {key: best_with_prior(found, labels, objective) for key, found in trials.items()}
        key = max(best, key=lambda key: best[key][0])
        predictions[objective] = (final[key](features) + best[key][1] * logs).argmax(dim=1)
    return predictions


def refit_with_descriptions(problem, features):
    """Each description is a training row, once or three times."""
    described, variants = problem.descriptions, []
    for copies in (1, 3):
        rows = torch.cat([all_rows(problem.train), all_rows(described).repeat(copies, 1)])
        labels = torch.cat([problem.train.labels, described.labels.repeat(copies)])
        train = Samples(Features([Shard(rows.numpy(), "train")]), labels)
        variants.append(replace(problem, train=train, descriptions=None))
    return tuned_on_folds(refit, problem, features, variants)


def search_c(score, start):
    """Walk from `start` by factors of three, in whichever direction `score` rises."""
    best = start
    for factor in (3, 1 / 3):
        while score(best * factor) > score(best):
            best *= factor
        if best != start:
            break
    return best


def tuned_estimator(make, start, gain, problem, features):
    """Predict by objective with scikit-learn's `make(C)`, whose scores are multiplied by `gain`.

    C and the prior are chosen on all validation samples, by fits to the training samples.
    """
    data, logs, labels = CrossFitData(problem), centred_log_counts(problem), problem.val.labels

    @cache
    def fitted(c, samples):
        scaled = data.scaler.transform(all_rows(samples))
        with warnings.catch_warnings(action="ignore"):
            return make(c).fit(scaled.numpy(), samples.labels.numpy())

    def scores(model, rows):
        return gain * torch.from_numpy(model.decision_function(data.scaler.transform(rows).numpy()))

    @cache
    def best(c, objective):
        held_out = scores(fitted(c, problem.train), all_rows(problem.val))
        return best_with_prior(predict_with_offsets(held_out, logs, STRENGTHS), labels, objective)

    predictions = {}
    for objective in SINGLE_LABEL.objectives:
        c = search_c(lambda c, objective=objective: best(c, objective)[0], start)
        final = scores(fitted(c, data.samples), features)
        predictions[objective] = (final + best(c, objective)[1] * logs).argmax(dim=1)
    return predictions


def balanced_logistic(c):
    return LogisticRegression(C=c, class_weight="balanced", max_iter=200)


def balanced_svc(c):
    return LinearSVC(C=c, class_weight="balanced", dual=True, tol=0.1, random_state=0)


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


# Each maps a problem and test features to predictions by objective.
BASELINES = {
    "DisAlign": partial(tuned_on_folds, disalign),
    "LogisticRegression": partial(tuned_estimator, balanced_logistic, 10.0, 1.0),
    "LinearSVC": partial(tuned_estimator, balanced_svc, 0.3, 5.0),
    "full refit": partial(tuned_on_folds, refit),
}
