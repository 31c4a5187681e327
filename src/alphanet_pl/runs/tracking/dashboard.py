"""A W&B workspace for the keys that `logger=wandb` writes."""

from typing import Any

from alphanet_pl.core.class_groups import SHOWN_GROUPS
from alphanet_pl.evaluation.accuracy import CLASS_MEANS
from alphanet_pl.system.errors import import_extra


def build_dashboard(entity: str, project: str) -> Any:
    """Build the workspace, without saving it."""
    workspaces = import_extra("wandb_workspaces.workspaces", "dashboard")
    panels = import_extra("wandb_workspaces.reports.v2", "dashboard")

    def against(setting: str) -> list[Any]:
        return [
            panels.ScatterPlot(
                title=f"{split} accuracy against {setting}",
                x=panels.Config(setting),
                y=panels.SummaryMetric(f"test/top1/{split}"),
            )
            for split in SHOWN_GROUPS
        ]

    trade = panels.ScatterPlot(
        title="Rare against overall accuracy",
        x=panels.SummaryMetric("test/top1/overall"),
        y=panels.SummaryMetric("test/top1/few"),
    )
    class_means = [
        panels.ScatterPlot(
            title=f"{measure} against overall accuracy",
            x=panels.SummaryMetric("test/top1/overall"),
            y=panels.SummaryMetric(f"test/{measure}/overall"),
        )
        for measure in CLASS_MEANS
    ]
    keys = ("loss", *(f"val_{name}" for name in (*SHOWN_GROUPS, *CLASS_MEANS)))
    sections = {
        "Accuracy against ρ": against("rho"),
        "Accuracy against k": against("k"),
        "Rare against overall": [trade],
        "Means over classes": class_means,
        "Training": [panels.LinePlot(title=key, x="epoch", y=[f"curves/{key}"]) for key in keys],
    }
    return workspaces.Workspace(
        name="AlphaNet",
        entity=entity,
        project=project,
        sections=[workspaces.Section(name=n, panels=p, is_open=True) for n, p in sections.items()],
    )
