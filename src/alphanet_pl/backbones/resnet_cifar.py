"""The 32-layer ResNet for 32×32 images (He et al. 2016), with parameter-free shortcuts."""

from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

BLOCKS_PER_STAGE = 5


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
        residual = self.bn2(self.conv2(functional.relu(self.bn1(self.conv1(maps)))))
        if self.stride > 1 or self.padding:
            maps = maps[:, :, :: self.stride, :: self.stride]
            maps = functional.pad(maps, (0, 0, 0, 0, self.padding, self.padding))
        return functional.relu(residual + maps)


def stage(inputs: int, outputs: int, stride: int) -> nn.Sequential:
    rest = (PaddedBlock(outputs, outputs, 1) for _ in range(BLOCKS_PER_STAGE - 1))
    return nn.Sequential(PaddedBlock(inputs, outputs, stride), *rest)


class ResNet32(nn.Module):
    """Images to 64 pooled features. The head is kept apart, as everywhere in this package."""

    width = 64

    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(3, 16, 3, 1, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(16)
        self.layer1 = stage(16, 16, 1)
        self.layer2 = stage(16, 32, 2)
        self.layer3 = stage(32, self.width, 2)

    def forward(self, images: Float[Tensor, "batch 3 _ _"]) -> Float[Tensor, "batch 64"]:
        maps = functional.relu(self.bn1(self.conv1(images)))
        pooled: Tensor = self.layer3(self.layer2(self.layer1(maps))).mean(dim=(2, 3))
        return pooled
