"""RIDE's networks (Wang et al. 2021): shared early layers, then one branch for each expert."""

from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.backbones.resnet_cifar import stage
from alphanet_pl.system.errors import import_extra

Stage = Callable[[], nn.Module]


class Experts(nn.Module):
    """Features are each expert's pooled output, normalised, side by side."""

    def __init__(
        self, shared: dict[str, nn.Module], branch: dict[str, Stage], experts: int
    ) -> None:
        super().__init__()
        for name, layer in shared.items():
            self.add_module(name, layer)
        for name, build in branch.items():
            self.add_module(name, nn.ModuleList(build() for _ in range(experts)))
        self._shared, self._branch, self._experts = list(shared), list(branch), experts

    def forward(self, images: Float[Tensor, "batch 3 _ _"]) -> Float[Tensor, "batch width"]:
        trunk = self._through(self._shared, images)
        branches = (
            self._through([f"{name}.{expert}" for name in self._branch], trunk)
            for expert in range(self._experts)
        )
        return torch.cat([functional.normalize(maps.mean(dim=(2, 3))) for maps in branches], dim=1)

    def _through(self, names: Sequence[str], maps: Tensor) -> Tensor:
        for name in names:
            maps = self.get_submodule(name)(maps)
        return maps


def ride_resnet32(experts: int, expert_width: int) -> Experts:
    shared = {
        "conv1": nn.Conv2d(3, 16, 3, 1, 1, bias=False),
        "bn1": nn.BatchNorm2d(16),
        "relu": nn.ReLU(),
        "layer1": stage(16, 16, 1),
    }
    middle = expert_width // 2
    branch: dict[str, Stage] = {
        "layer2s": lambda: stage(16, middle, 2),
        "layer3s": lambda: stage(middle, expert_width, 2),
    }
    return Experts(shared, branch, experts)


def ride_resnet50(experts: int, expert_width: int, *, grouped: bool) -> Experts:
    """ResNet-50 or, if grouped, ResNeXt-50 32×4d."""
    resnet = import_extra("torchvision.models.resnet", "vision")
    form = {"groups": 32, "base_width": 4} if grouped else {}

    def bottlenecks(inputs: int, planes: int, blocks: int, stride: int) -> nn.Module:
        shortcut = nn.Sequential(
            resnet.conv1x1(inputs, 4 * planes, stride), nn.BatchNorm2d(4 * planes)
        )
        rest = (resnet.Bottleneck(4 * planes, planes, **form) for _ in range(blocks - 1))
        return nn.Sequential(resnet.Bottleneck(inputs, planes, stride, shortcut, **form), *rest)

    shared = {
        "conv1": nn.Conv2d(3, 64, 7, 2, 3, bias=False),
        "bn1": nn.BatchNorm2d(64),
        "relu": nn.ReLU(),
        "maxpool": nn.MaxPool2d(3, 2, 1),
        "layer1": bottlenecks(64, 64, 3, 1),
        "layer2": bottlenecks(256, 128, 4, 2),
    }
    planes = expert_width // 4
    branch: dict[str, Stage] = {
        "layer3s": lambda: bottlenecks(512, planes // 2, 6, 2),
        "layer4s": lambda: bottlenecks(2 * planes, planes, 3, 2),
    }
    return Experts(shared, branch, experts)
