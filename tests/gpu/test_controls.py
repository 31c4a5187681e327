"""The pretend GPUs refuse what real ones do, so the tests beside this file can fail."""

import pytest
import torch

from alphanet_pl import Head, correct

REFUSED = {
    "mixed devices": lambda x: x + torch.ones(3),
    "a CPU tensor changed in place": lambda x: torch.zeros(()).add_(x.sum()),
    "a CPU tensor with the device's indices": lambda x: torch.ones(3)[x.long()],
    "the CPU's values at indices": lambda x: x.__setitem__(torch.arange(3), torch.ones(3)),
    "a layer left on the CPU": lambda x: torch.nn.Linear(3, 2)(x),
    "NumPy": lambda x: x[:2].numpy(),
    "the CPU's generator": lambda x: x.uniform_(generator=torch.Generator()),
    "a gradient": lambda x: x.requires_grad_().sum().backward() or x.grad + torch.ones(3),
}


@pytest.mark.parametrize("mistake", REFUSED)
def test_a_mistake_of_placement_raises(gpu, mistake):
    with pytest.raises((RuntimeError, TypeError)):
        REFUSED[mistake](torch.ones(3, device=gpu))


def test_what_gpus_allow_is_allowed(gpu):
    x = torch.ones(3).to(gpu)
    y = torch.nn.Linear(3, 2).to(gpu)(x * torch.tensor(2.0))[torch.tensor([0])]
    assert (y.device, y.is_cpu, y.detach().cpu().numpy().shape) == (gpu, False, (1,))


def test_each_kind_has_its_own_limits(gpu):
    x = torch.ones(3, device=gpu)
    with pytest.raises((RuntimeError, TypeError)):
        x.double() if gpu.type == "mps" else x.to(f"cuda:{torch.cuda.device_count()}")


def test_a_method_that_forgets_the_device_fails(gpu, toy):
    def forgetful(problem):
        weight = problem.head.weight.to(problem.resources.device)
        return Head(weight * problem.head.bias[:, None], problem.head.bias)

    with pytest.raises(Exception, match="same device"):
        correct(toy.head, **toy.parts, method=forgetful, device=str(gpu))
