"""What each part of stack is worth, on validation folds alone: python -m benchmarks.ablation"""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import torch
from torch.nn import functional

from alphanet_pl.methods.built_in import StackSettings
from alphanet_pl.methods.stack import base_models, stacking
from alphanet_pl.methods.stack.stacking import fit_stack
from benchmarks.bundles import NAMED, print_header, print_row, real_bundles


def without(*names):
    return lambda problem: fit_stack(problem, StackSettings(), names)


def toward_zero(problem):
    def models(data, names, cap, penalty):
        return base_models.BaseModels(data, names, cap, refit_penalty=0.1, anchor_length=0.0)

    with patch.object(stacking, "BaseModels", models):
        return fit_stack(problem, StackSettings())


VARIANTS = {
    "stack": without(),
    "without the refits": without(base_models.REFIT, base_models.TRAINING_REFIT),
    "without the refit on training data": without(base_models.TRAINING_REFIT),
    "with the refit drawn toward zero": toward_zero,
    "without the discriminants": without(*base_models.SHRINKAGES),
    "without the neighbours' rows": without(base_models.NEIGHBOURS),
    "without the input head's rows": without(base_models.OWN_ROW, base_models.NEIGHBOURS),
    "with the default mix": lambda problem: fit_stack(problem, StackSettings(penalty=1e6)),
}


def out_of_fold_metrics(problem, fit):
    held_out, val = fit(replace(problem, objective="accuracy")).held_out, problem.val
    loss = sum(
        float(functional.cross_entropy(scores, val.labels[rows], reduction="sum"))
        for rows, scores in held_out.score_batches(val, torch.device("cpu"))
    )
    return loss / len(val), problem.evaluate(held_out, val).accuracy["top1"]["overall"]


if __name__ == "__main__":
    torch.set_num_threads(1)
    problems = [problem for name, (_, problem) in real_bundles().items() if name not in NAMED]
    print_header("out of fold, mean of the bundles", "log-loss", "accuracy")
    for name, fit in VARIANTS.items():
        loss, accuracy = np.mean([out_of_fold_metrics(each, fit) for each in problems], axis=0)
        print_row(name, f"{loss:.3f}", float(accuracy))
