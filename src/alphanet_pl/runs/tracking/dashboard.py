"""A W&B workspace for the keys that `logger=wandb` writes."""

from typing import Any

from alphanet_pl.core.class_groups import SHOWN_GROUPS
from alphanet_pl.evaluation.accuracy import CLASS_MEANS
from alphanet_pl.system.errors import import_extra


def build_dashboard(entity: str, project: str) -> Any:
    """Build the workspace, without saving it."""
    workspaces = import_extra("wandb_workspaces.workspaces", "dashboard")
    panels = import_extra("wandb_workspaces.reports.v2", "dashboard")

    def side_by_side(title: str, metric: str, x: str) -> list[Any]:
        """Plot a validation result and the same test result, against a setting or a metric."""
        return [
            panels.ScatterPlot(
                title=f"{title} ({name})",
                x=panels.SummaryMetric(f"{split}/{x}") if "/" in x else panels.Config(x),
                y=panels.SummaryMetric(f"{split}/{metric}"),
            )
            for split, name in (("val", "validation: choose here"), ("test", "test"))
        ]

    def against(setting: str) -> list[Any]:
        return [
            panel
            for group in SHOWN_GROUPS
            for panel in side_by_side(
                f"{group} accuracy against {setting}", f"top1/{group}", setting
            )
        ]

    def against_overall(*metrics: str) -> list[Any]:
        return [
            panel
            for metric in metrics
            for panel in side_by_side(f"{metric} against overall accuracy", metric, "top1/overall")
        ]

    keys = ("loss", *(f"val_{name}" for name in (*SHOWN_GROUPS, *CLASS_MEANS)))
    sections = {
        "Accuracy against ρ": against("rho"),
        "Accuracy against k": against("k"),
        "Rare against overall": against_overall("top1/few"),
        "Means over classes": against_overall(*(f"{metric}/overall" for metric in CLASS_MEANS)),
        "Calibration": against_overall("ece", "nll"),
        "Multilabel": side_by_side(
            "macro-F1 against micro-F1", "f1_macro/overall", "f1_micro/overall"
        ),
        "Training": [panels.LinePlot(title=key, x="epoch", y=[f"curves/{key}"]) for key in keys],
    }
    layout = workspaces.SectionLayoutSettings(columns=2, rows=4)
    return workspaces.Workspace(
        name="AlphaNet",
        entity=entity,
        project=project,
        sections=[
            workspaces.Section(name=name, panels=plots, is_open=True, layout_settings=layout)
            for name, plots in sections.items()
        ],
    )
