"""The ResNet-32 for 32×32 images (He et al. 2016), and RIDE's networks (Wang et al. 2021)."""

from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.system.errors import import_extra

BLOCKS_PER_STAGE = 5
Builder = Callable[[], nn.Module]


class PaddedBlock(nn.Module):
    """A residual block whose shortcut subsamples and zero-pads instead of projecting."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)
        self.stride = stride
        self.padding = (outputs - inputs) // 2

    def forward(self, maps: Float[Tensor, "batch _ _ _"]) -> Float[Tensor, "batch _ _ _"]:
        """Add the block's residual to its input."""
        residual = self.bn2(self.conv2(functional.relu(self.bn1(self.conv1(maps)))))
        if self.stride > 1 or self.padding:
            maps = maps[:, :, :: self.stride, :: self.stride]
            maps = functional.pad(maps, (0, 0, 0, 0, self.padding, self.padding))
        return functional.relu(residual + maps)


def build_stage(inputs: int, outputs: int, stride: int) -> nn.Sequential:
    """Build the five blocks that work at one resolution."""
    rest = (PaddedBlock(outputs, outputs, 1) for _ in range(BLOCKS_PER_STAGE - 1))
    return nn.Sequential(PaddedBlock(inputs, outputs, stride), *rest)


class ResNet32(nn.Module):
    """ResNet-32 without its head: from images to 64 pooled features."""

    width = 64

    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(3, 16, 3, 1, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(16)
        self.layer1 = build_stage(16, 16, 1)
        self.layer2 = build_stage(16, 32, 2)
        self.layer3 = build_stage(32, self.width, 2)

    def forward(self, images: Float[Tensor, "batch 3 _ _"]) -> Float[Tensor, "batch 64"]:
        """Compute a batch's features."""
        maps = functional.relu(self.bn1(self.conv1(images)))
        pooled: Tensor = self.layer3(self.layer2(self.layer1(maps))).mean(dim=(2, 3))
        return pooled


class Experts(nn.Module):
    """RIDE's network without its heads: shared early layers, then a branch for each expert."""

    def __init__(
        self, shared: dict[str, nn.Module], branch: dict[str, Builder], experts: int
    ) -> None:
        super().__init__()
        for name, layer in shared.items():
            self.add_module(name, layer)
        for name, build in branch.items():
            self.add_module(name, nn.ModuleList(build() for _ in range(experts)))
        self._shared, self._branch, self._experts = list(shared), list(branch), experts

    def forward(self, images: Float[Tensor, "batch 3 _ _"]) -> Float[Tensor, "batch width"]:
        """Compute each expert's pooled features, at unit length, side by side."""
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


def build_ride_resnet32(experts: int, expert_width: int) -> Experts:
    """Build RIDE's ResNet-32, whose experts share the first stage."""
    shared = {
        "conv1": nn.Conv2d(3, 16, 3, 1, 1, bias=False),
        "bn1": nn.BatchNorm2d(16),
        "relu": nn.ReLU(),
        "layer1": build_stage(16, 16, 1),
    }
    middle = expert_width // 2
    branch: dict[str, Builder] = {
        "layer2s": lambda: build_stage(16, middle, 2),
        "layer3s": lambda: build_stage(middle, expert_width, 2),
    }
    return Experts(shared, branch, experts)


def build_ride_resnet50(experts: int, expert_width: int, *, grouped: bool) -> Experts:
    """Build RIDE's ResNet-50 or, if grouped, its ResNeXt-50 32×4d."""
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
    branch: dict[str, Builder] = {
        "layer3s": lambda: bottlenecks(512, planes // 2, 6, 2),
        "layer4s": lambda: bottlenecks(2 * planes, planes, 3, 2),
    }
    return Experts(shared, branch, experts)
