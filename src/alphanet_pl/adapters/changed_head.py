"""Building the head that methods start from when classes have been added, merged or retired."""

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.core.class_changes import ClassChanges
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Samples
from alphanet_pl.core.task import MULTILABEL, Task

_ROWS_FITTED = 4000
_RIDGE = 0.1
# A label with this bias and no weights has a probability of 0.005%.
_NEVER = -10.0


def with_placeholders(head: Head, rows: Int[Tensor, " some"], n_classes: int, task: Task) -> Head:
    """Spread a head over these rows of a larger one, whose other classes are never predicted."""
    if task is MULTILABEL:
        weight, bias = torch.zeros(n_classes, head.width), torch.full((n_classes,), _NEVER)
    else:
        # A score under the mean of the others can never be the highest.
        weight = head.weight.mean(dim=0).repeat(n_classes, 1)
        bias = (head.bias.mean() - 1).repeat(n_classes)
    weight[rows], bias[rows] = head.weight, head.bias
    return Head(weight, bias)


def build_changed_head(changes: ClassChanges, samples: Samples) -> Head:
    """Build a head with a row for each new class.

    A class that stays keeps its row, and an added one gets a placeholder. A merged class gets the
    row that best reproduces its members' probability on `samples`.
    """
    kept = (changes.target >= 0).nonzero()[:, 0]
    original, target = changes.original.only(kept), changes.target[kept]
    rows, indices, sizes = target.unique(return_inverse=True, return_counts=True)
    members = indices.argsort(stable=True).split(sizes.tolist())
    head = original.only(torch.stack([each[0] for each in members]))
    if (sizes > 1).any():
        weight, bias = head.weight.clone(), head.bias.clone()
        features = samples.a_few_of_each_class(_ROWS_FITTED).features
        scores = torch.cat([original.scores(x) for _, x in features.chunks(original.classes)])
        for index in (sizes > 1).nonzero()[:, 0].tolist():
            mix, offset = _fit_merged_score(scores, members[index], samples.task)
            weight[index], bias[index] = mix @ original.weight, mix @ original.bias + offset
        head = Head(weight, bias)
    if len(rows) == changes.n_classes:
        return head
    return with_placeholders(head, rows, changes.n_classes, samples.task)


def _fit_merged_score(
    scores: Float[Tensor, "n classes"], members: Int[Tensor, " members"], task: Task
) -> tuple[Float[Tensor, " classes"], float]:
    """Find a linear mix of the classes' scores, and an offset, that stands in for some members.

    No linear score equals the members' joint probability everywhere, so this is a small logistic
    regression of that probability on their scores.
    """
    from scipy.optimize import minimize
    from scipy.special import expit

    own = scores[:, members].double()
    if task is MULTILABEL:
        joint, rest, centre = own.amax(dim=1), torch.zeros(len(own)), torch.zeros(len(own))
    else:
        # A softmax ignores what all scores share, so the members' are measured from the mean.
        others = scores.index_fill(1, members, -torch.inf)
        joint, rest, centre = own.logsumexp(dim=1), others.logsumexp(dim=1), scores.mean(dim=1)
        rest = rest.where(rest.isfinite(), joint)
    design = np.c_[(own - centre[:, None]).numpy(), np.ones(len(own))]
    wanted, offset = (joint - rest).sigmoid().numpy(), (centre - rest).double().numpy()
    start = np.r_[np.full(len(members), 1 / len(members)), 0.0]

    def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        logits, step = design @ values + offset, values - start
        loss = (np.logaddexp(0, logits) - wanted * logits).sum() + _RIDGE * step @ step / 2
        return loss, design.T @ (expit(logits) - wanted) + _RIDGE * step

    found = torch.from_numpy(minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B").x)
    mix = torch.zeros(scores.shape[1]).index_copy_(0, members, found[:-1].float())
    if task is not MULTILABEL:
        mix += (1 - mix.sum()) / len(mix)
    return mix, float(found[-1])
