"""AlphaNet's settings as a method."""

from alphanet_pl.alphanet.hyperparameters import AlphaNetSettings

__all__ = ["AlphaNetSettings"]
