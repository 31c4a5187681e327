"""The metrics that methods can be tuned for. This module imports no heavy library."""

from typing import Literal

Objective = Literal["balanced_accuracy", "f1_macro", "accuracy", "f1_micro"]
DEFAULT_OBJECTIVE: Objective = "balanced_accuracy"
# The key of each objective in metrics.json. `Task.objectives` says which ones a task has.
METRIC_OF = {
    "balanced_accuracy": "balanced_accuracy",
    "f1_macro": "f1_macro",
    "accuracy": "top1",
    "f1_micro": "f1_micro",
}
METRIC_NAMES = {
    "top1": "top-1 accuracy",
    "balanced_accuracy": "balanced accuracy",
    "f1_macro": "macro-F1",
    "precision_macro": "macro precision",
    "f1_micro": "micro-F1",
    "mean_average_precision": "mean average precision",
    "recall_macro": "macro recall",
}
