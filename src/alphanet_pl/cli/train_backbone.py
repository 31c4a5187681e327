"""`alphanet-pl train-backbone`: train the demo's ResNet-32 on CIFAR-100-LT, and save its bundle."""

from alphanet_pl.cli import terminal
from alphanet_pl.cli.arguments import Parser, path, positive

_EPILOG = """\
DIR gets the trained network, the same network with a head retrained on balanced classes (cRT),
and in bundle/ their features and heads. Run the same command again to resume."""


def main(arguments: list[str]) -> None:
    """Run the command."""
    parser = Parser("train-backbone", _EPILOG)
    parser.add_argument(
        "cifar",
        type=path,
        metavar="CIFAR_DIR",
        help="the CIFAR-100 download, or train.npz and so on",
    )
    parser.add_argument("--out", type=path, required=True, metavar="DIR")
    parser.add_argument("--epochs", type=positive, default=60, metavar="N", help="default: 60")
    parser.add_argument("--crt-epochs", type=positive, default=10, metavar="N", help="default: 10")
    parser.add_argument("--seed", type=int, default=0, metavar="N")
    parser.add_argument("--precision", choices=("32-true", "bf16-mixed"), default="32-true")
    parser.add_device()
    options = parser.parse_args(arguments)

    from alphanet_pl.adapters.backbones.datasets import read_cifar
    from alphanet_pl.adapters.backbones.networks import load_network
    from alphanet_pl.adapters.backbones.resnet_recipe import keep_freed_memory, train_networks
    from alphanet_pl.adapters.backbones.resumable_pass import extract_bundle, require_new
    from alphanet_pl.system.devices import choose_device

    source, device, bundle = (
        read_cifar(options.cifar),
        choose_device(options.device),
        options.out / "bundle",
    )
    require_new(bundle)
    keep_freed_memory()
    with terminal.progress("epochs") as on_progress:
        plain, balanced = train_networks(
            source.splits["train"],
            options.out,
            epochs=(options.epochs, options.crt_epochs),
            seed=options.seed,
            device=device,
            precision=options.precision,
            on_progress=on_progress,
        )
    with terminal.progress("images") as on_progress:
        extract_bundle(
            load_network("resnet32", plain, device), source, bundle, on_progress=on_progress
        )
    load_network("resnet32", balanced, device).head.head.save(bundle / "crt.safetensors")
    terminal.say(
        f"Networks: {plain}, {balanced}\nCheck their bundle with: alphanet-pl inspect {bundle}"
    )
