"""`alphanet-pl extract`: run a trained model over a data set, and save a bundle."""

import argparse
import shlex
from dataclasses import replace
from typing import TYPE_CHECKING

from alphanet_pl.cli import terminal
from alphanet_pl.cli.arguments import Parser, path, positive
from alphanet_pl.system.errors import InputError, flag_wording, of_kind

if TYPE_CHECKING:
    import torch

    from alphanet_pl.adapters.backbones.backbone import Backbone
    from alphanet_pl.adapters.backbones.datasets import RawDataset

_EPILOG = """\
models:
  hf:FOLDER, hf:NAME              a transformers classifier of texts or images
models that take their weights from --checkpoint:
  resnet32, ride_resnet32         for CIFAR; the rest need the vision extra
  resnext50, resnet152, resnet50  classifier-balancing's cRT and LWS
  ride_resnext50, ride_resnet50, ltr_resnet34
  torchvision:NAME, timm:NAME     any classifier that ends in a linear layer

Run the same command again to resume."""
_HUGGING_FACE = "hf:"
_FLAGS = {"data.classes": "--classes", "data.task": "--task", "descriptions": "--descriptions"}
_SPLITS = ("train", "val", "test")
# Texts are sorted by length within this many batches, and their features then saved.
_SORTED_BATCHES = 64


def main(arguments: list[str]) -> None:
    """Run the command."""
    options = _build_parser().parse_args(arguments)
    _check_flags(options)
    with flag_wording(_FLAGS):
        _extract(options)


def _extract(options: argparse.Namespace) -> None:
    with terminal.progress("texts" if options.texts else "images") as on_progress:
        from alphanet_pl.adapters.backbones.resumable_pass import extract_bundle, require_new
        from alphanet_pl.adapters.labels.descriptions import suggest_descriptions
        from alphanet_pl.system.devices import choose_device

        device, dataset = choose_device(options.device), _read_dataset(options)
        if options.model.startswith(_HUGGING_FACE):
            require_new(options.out)
            backbone = _load_hugging_face(options, dataset, device)
        else:
            backbone = _load_network(options, device)
        classes = extract_bundle(
            backbone,
            dataset,
            options.out,
            batch_size=options.batch_size * (_SORTED_BATCHES if options.texts else 1),
            workers=options.workers,
            descriptions=options.descriptions,
            on_progress=on_progress,
        )
    # The reader's notes on its data count the samples of one batch, which would mislead here.
    notes = [note for note in backbone.reader.notes if note not in backbone.reader.data_notes]
    for note in (*dataset.guesses, *of_kind(notes, "note")):
        terminal.say(note)
    terminal.say(f"{'Texts' if options.texts else 'Images'} were {backbone.preprocessing}.")
    if options.texts and options.descriptions is None:
        for note in suggest_descriptions(classes):
            terminal.say(note)
    out = shlex.quote(str(options.out))
    terminal.say(f"Wrote the bundle. Check its accuracy with: alphanet-pl inspect {out}")


def _build_parser() -> Parser:
    parser = Parser("extract", _EPILOG)
    add = parser.add_argument
    add("--model", required=True, metavar="NAME", help="see below")
    add("--out", type=path, required=True, metavar="DIR", help="the bundle's folder")
    add("--head-key", metavar="KEY", help="the head's name, if several layers could be it")
    add("--batch-size", type=positive, default=64, metavar="N")
    add("--workers", type=positive, default=4, metavar="N", help="threads that decode images")
    parser.add_device()

    data = parser.add_argument_group("data")
    add = data.add_mutually_exclusive_group(required=True).add_argument
    add(
        "--images", type=path, metavar="DIR", help="train/CLASS/image and so on, or the lists' root"
    )
    add("--texts", type=path, metavar="DIR", help="train.csv and so on, of texts and labels")
    add("--cifar", type=path, metavar="DIR", help="the CIFAR-100 download, or train.npz and so on")
    add = data.add_argument
    for split in _SPLITS:
        add(f"--{split}", type=path, metavar="LIST", help="lines of `path label`")
    add("--text-key", metavar="COLUMN", help="the tables' column of texts")
    add("--labels-key", metavar="COLUMN", help="the tables' column of labels")
    add(
        "--task",
        choices=("multiclass", "multilabel"),
        help="multilabel for cells such as a|b (default: inferred from the model and the labels)",
    )
    add(
        "--descriptions",
        metavar="names|FILE",
        help="also store the features of the classes' names, or of a file's `label,text` lines",
    )
    add(
        "--classes",
        type=path,
        metavar="FILE",
        help="the classes in the head's order (default: the model's, or the sorted folders)",
    )
    add(
        "--class-order",
        choices=("text", "natural"),
        help="how folders were sorted in training: c1 c10 c2 (torchvision) or c1 c2 c10 (timm)",
    )
    add("--names", type=path, metavar="FILE", help="a name for each row of the head")

    add = parser.add_argument_group("for hf: models").add_argument
    add(
        "--processor",
        metavar="FOLDER_OR_NAME",
        help="the tokenizer or image processor (default: the model's)",
    )

    add = parser.add_argument_group("for the other models").add_argument
    add("--checkpoint", type=path, metavar="FILE", help="the trained weights")
    add("--crop", type=positive, metavar="N", help="the centre crop (default: the model's)")
    add("--resize", type=positive, metavar="N", help="the shorter side (default: to suit the crop)")
    add(
        "--statistics",
        metavar="NAME",
        help="imagenet, inaturalist, cifar, ride_cifar, or R,G,B,R,G,B for mean and deviation",
    )
    add(
        "--transform-input",
        action=argparse.BooleanOptionalAction,
        help="for GoogLeNet and Inception (default: on, as for their pretrained weights)",
    )
    add(
        "--unused",
        action="append",
        metavar="PREFIX",
        help="keys with this prefix play no part in the scores, such as a projection head's",
    )
    return parser


def _check_flags(options: argparse.Namespace) -> None:
    """Refuse a flag that would have no effect, or one that is missing."""

    def refuse(names: str, reason: str) -> None:
        for name in names.split():
            if getattr(options, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} {reason}.")

    if options.model == _HUGGING_FACE:
        raise InputError("--model hf: names no model. Write hf:FOLDER or hf:NAME.")
    if options.model.startswith(_HUGGING_FACE):
        refuse(
            "checkpoint resize crop statistics transform_input unused",
            "is not for hf: models, which bring their own weights and preprocessing. Leave it out",
        )
    elif path(folder := str(options.checkpoint or options.model)).is_dir():
        raise InputError(
            f"{folder} is a folder. If transformers saved it, write --model hf:{folder} with no "
            "--checkpoint. Otherwise give the file of weights as --checkpoint."
        )
    else:
        refuse("texts processor", "needs a transformers model: use --model hf:FOLDER_OR_NAME")
        if options.checkpoint is None:
            raise InputError(
                f"--model {options.model} needs its weights: give --checkpoint FILE. For a "
                "transformers model, use --model hf:FOLDER_OR_NAME."
            )
    if options.texts:
        refuse("train val test class_order", "is for images. Leave it out")
    else:
        refuse("text_key labels_key descriptions", "is for --texts. Leave it out")
    has_main_list = options.train or options.val
    if (has_main_list or options.test) and not (has_main_list and options.images):
        raise InputError(
            "Lists need --train LIST or --val LIST, and --images DIR as the root of their paths."
        )


def _read_dataset(options: argparse.Namespace) -> "RawDataset":
    from alphanet_pl.adapters.backbones import datasets
    from alphanet_pl.formats.text import read_column

    if options.texts:
        dataset = datasets.read_texts(options.texts, options.text_key, options.labels_key)
    elif options.cifar:
        dataset = datasets.read_cifar(options.cifar)
    elif lists := {split: getattr(options, split) for split in _SPLITS if getattr(options, split)}:
        dataset = datasets.read_lists(options.images, lists)
    else:
        dataset = datasets.read_class_folders(options.images)
    if options.classes:
        dataset = replace(dataset, names=None, classes=read_column(options.classes))
    if options.names:
        dataset = replace(dataset, names=read_column(options.names))
    return replace(dataset, folder_order=options.class_order, task=options.task)


def _load_hugging_face(
    options: argparse.Namespace, dataset: "RawDataset", device: "torch.device"
) -> "Backbone":
    from alphanet_pl.adapters.backbones.hugging_face import load_hugging_face

    return load_hugging_face(
        options.model.removeprefix(_HUGGING_FACE),
        "texts" if options.texts else "images",
        dataset.splits[dataset.main].load(0),
        device,
        processor_location=options.processor,
        head_name=options.head_key,
        batch_size=options.batch_size,
    )


def _load_network(options: argparse.Namespace, device: "torch.device") -> "Backbone":
    from alphanet_pl.adapters.backbones.networks import NetworkOptions, load_network
    from alphanet_pl.adapters.backbones.preprocessing import parse_statistics

    stated = NetworkOptions(
        head_key=options.head_key,
        resize=options.resize,
        crop=options.crop,
        statistics=parse_statistics(options.statistics) if options.statistics else None,
        transform_input=options.transform_input,
        unused=options.unused or (),
    )
    return load_network(options.model, options.checkpoint, device, stated, options.batch_size)
