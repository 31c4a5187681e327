"""A whole method of your own: a function from a problem to a head.

python examples/own_method.py
PYTHONPATH=examples alphanet-pl +method._target_=own_method.imprint method.strength=0.3 budget=1
"""

import torch

import alphanet_pl
from alphanet_pl import Head, Problem


def imprint(problem: Problem, strength: float = 0.5) -> Head:
    """Move each rare class's weights towards its mean feature, at the base classes' length."""
    head, few, base = problem.head, problem.splits.few, problem.splits.base
    centred = (problem.means - problem.means.mean(dim=0)).float()
    length = head.weight[base].norm(dim=1).mean()
    imprints = length * torch.nn.functional.normalize(centred[few], dim=1)
    return head.plus(few, weight=strength * (imprints - head.weight[few]))


if __name__ == "__main__":
    generator = torch.Generator().manual_seed(0)
    centres = torch.randn(6, 16, generator=generator)

    def draw(counts: list[int]) -> tuple[torch.Tensor, torch.Tensor]:
        labels = torch.arange(6).repeat_interleave(torch.tensor(counts))
        return centres[labels] + 2 * torch.randn(len(labels), 16, generator=generator), labels

    train, val, test = draw([300, 200, 100, 8, 6, 4]), draw([50] * 6), draw([200] * 6)
    fixed = alphanet_pl.correct(None, train, val, test, method=imprint, strength=0.3, budget=1)
    for side in ("baseline", "result"):
        print(f"{side}: {fixed.metrics[side]['test']['top1']['few']:.1f}% of rare samples right")
