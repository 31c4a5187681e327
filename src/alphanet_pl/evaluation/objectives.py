"""The metrics that methods can be tuned for. This module imports no heavy library."""

from typing import Literal

Objective = Literal["balanced_accuracy", "f1_macro", "accuracy"]
DEFAULT_OBJECTIVE: Objective = "balanced_accuracy"
# The key of each objective in metrics.json.
METRIC_OF = {"balanced_accuracy": "balanced_accuracy", "f1_macro": "f1_macro", "accuracy": "top1"}
METRIC_NAMES = {
    "top1": "top-1 accuracy",
    "balanced_accuracy": "balanced accuracy",
    "f1_macro": "macro-F1",
    "precision_macro": "macro precision",
}
