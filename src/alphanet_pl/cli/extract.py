"""`alphanet-pl extract`: run a trained model over a data set, and save a bundle."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from alphanet_pl.cli import terminal
from alphanet_pl.cli.arguments import Parser, path, positive
from alphanet_pl.system.errors import InputError

if TYPE_CHECKING:
    from alphanet_pl.backbones.datasets import RawDataset

_EPILOG = """\
models:
  resnet32, ride_resnet32         for CIFAR; the rest need the vision extra
  resnext50, resnet152, resnet50  classifier-balancing's cRT and LWS
  ride_resnext50, ride_resnet50, ltr_resnet34
  torchvision:NAME, timm:NAME     any classifier that ends in a linear layer

Run the same command again to resume."""


def main(arguments: list[str]) -> None:
    """Run the command."""
    parser = Parser("extract", _EPILOG)
    parser.add_argument("--model", required=True, metavar="NAME", help="the architecture")
    parser.add_argument("--checkpoint", type=path, required=True, metavar="FILE")
    parser.add_argument(
        "--out", type=path, required=True, metavar="DIR", help="the bundle's folder"
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "--images", type=path, metavar="DIR", help="train/CLASS/image and so on, or the lists' root"
    )
    source.add_argument(
        "--cifar", type=path, metavar="DIR", help="the CIFAR-100 download, or train.npz and so on"
    )
    for part in ("train", "val", "test"):
        parser.add_argument(f"--{part}", type=path, metavar="LIST", help="lines of `path label`")
    parser.add_argument(
        "--classes",
        type=path,
        metavar="FILE",
        help="folder names in the head's order (default: the checkpoint's, or sorted)",
    )
    parser.add_argument(
        "--class-order",
        choices=("text", "natural"),
        help="how folders were sorted in training: c1 c10 c2 (torchvision) or c1 c2 c10 (timm)",
    )
    parser.add_argument(
        "--names", type=path, metavar="FILE", help="a name for each row of the head"
    )
    parser.add_argument(
        "--head-key", metavar="KEY", help="the head's key, if several layers could be it"
    )
    parser.add_argument(
        "--resize", type=positive, metavar="N", help="the shorter side (default: the model's)"
    )
    parser.add_argument(
        "--crop", type=positive, metavar="N", help="the centre crop (default: the model's)"
    )
    parser.add_argument(
        "--statistics",
        metavar="NAME",
        help="imagenet, inaturalist, cifar, ride_cifar, or R,G,B,R,G,B for mean and deviation",
    )
    parser.add_argument(
        "--transform-input",
        action=argparse.BooleanOptionalAction,
        help="for GoogLeNet and Inception (default: on, as for their pretrained weights)",
    )
    parser.add_argument(
        "--unused",
        action="append",
        default=[],
        metavar="PREFIX",
        help="keys that begin so play no part in the scores, such as a projection head's",
    )
    parser.add_argument("--batch-size", type=positive, default=64, metavar="N")
    parser.add_argument(
        "--workers", type=positive, default=4, metavar="N", help="threads that decode images"
    )
    parser.add_device()
    options = parser.parse_args(arguments)

    with terminal.progress("images") as on_progress:
        from alphanet_pl.backbones.extraction import extract_bundle
        from alphanet_pl.backbones.networks import NetworkOptions, load_network
        from alphanet_pl.backbones.preprocessing import parse_statistics
        from alphanet_pl.system.devices import choose_device

        device, images = choose_device(options.device), _read_images(options)
        stated = NetworkOptions(
            head_key=options.head_key,
            resize=options.resize,
            crop=options.crop,
            statistics=parse_statistics(options.statistics) if options.statistics else None,
            transform_input=options.transform_input,
            unused=options.unused,
        )
        model = load_network(options.model, options.checkpoint, device, stated)
        extract_bundle(
            model,
            images,
            options.out,
            batch_size=options.batch_size,
            workers=options.workers,
            on_progress=on_progress,
        )
    terminal.say(f"Images were {model.preprocessing}.")
    terminal.say(f"Wrote the bundle. Check its accuracy with: alphanet-pl inspect {options.out}")


def _read_images(options: argparse.Namespace) -> "RawDataset":
    from alphanet_pl.backbones.datasets import read_cifar, read_class_folders, read_lists
    from alphanet_pl.bundle.bundle import PARTS
    from alphanet_pl.formats.text import read_column

    lists = {part: getattr(options, part) for part in PARTS if getattr(options, part)}
    if lists and (options.cifar or "train" not in lists):
        raise InputError("Lists need --train LIST, and --images DIR as the root of their paths.")
    if options.cifar:
        source = read_cifar(options.cifar)
    else:
        source = read_lists(options.images, lists) if lists else read_class_folders(options.images)
    if options.classes:
        source = replace(source, names=None, classes=read_column(options.classes))
    if options.names:
        source = replace(source, names=read_column(options.names))
    return replace(source, folder_order=options.class_order)
