"""alphanet-pl dashboard"""

from alphanet_pl.cli.arguments import Parser
from alphanet_pl.cli.terminal import say
from alphanet_pl.system.errors import InputError


def main(arguments: list[str]) -> None:
    parser = Parser("dashboard", "This has not been tried against the live W&B service.")
    parser.add_argument("--entity", required=True, help="your W&B user or team")
    parser.add_argument("--project", default="alphanet", help="default: alphanet")
    options = parser.parse_args(arguments)

    from alphanet_pl.runs.tracking.dashboard import dashboard
    from alphanet_pl.runs.tracking.wandb_account import has_wandb_key

    if not has_wandb_key():
        raise InputError("There is no W&B key. Run `wandb login`, or set WANDB_API_KEY.")
    workspace = dashboard(options.entity, options.project)
    try:
        say(f"Dashboard: {workspace.save().url}")
    except Exception as error:
        raise InputError(
            f"W&B did not save the dashboard: {error}. Check --entity and --project."
        ) from error
