"""The printout of a prediction-set or abstention rule."""

from alphanet_pl.core.class_groups import SHOWN_GROUPS
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.decisions.rules import Abstention, PredictionSets, Rule
from alphanet_pl.report.summary import Summary, percent

_SPLITS = {"test": "test", "val": "out-of-fold validation"}
_ROWS = {
    "class_coverage": ("coverage, %", "mean of classes"),
    "sample_coverage": ("", "of samples"),
    "set_size": ("set size", "mean"),
    "accepted": ("accepted, %", "of samples"),
    "precision": ("precision, %", "of accepted answers"),
}
_TAG_ROWS = {"accepted": ("accepted, %", "of predicted labels")}


def summarise_rule(rule: Rule) -> Summary:
    """Build the summary of what a rule achieves."""
    split = rule.metrics["split"]
    opening, title, caveat = (
        _describe_sets(rule) if isinstance(rule, PredictionSets) else _describe_abstention(rule)
    )
    names_of = _ROWS | (_TAG_ROWS if rule.calibration.task is MULTILABEL else {})
    rows = [
        [*names, *(percent(rule.metrics[key][group]) for group in SHOWN_GROUPS)]
        for key, names in names_of.items()
        if key in rule.metrics
    ]
    lines = [*(f"Warning: {warning}" for warning in rule.warnings)] or [caveat]
    if split == "val":
        lines.append("There is no test data. The threshold was chosen on these same samples.")
    which = "true" if isinstance(rule, PredictionSets) else "predicted"
    header = [f"{which} class", "group:", *SHOWN_GROUPS]
    return Summary([opening], f"{title}: {_SPLITS[split]} results", header, rows, lines)


def _describe_sets(rule: PredictionSets) -> tuple[str, str, str]:
    """Word the opening sentence, the title, and what to keep in mind."""
    is_macro = rule.average == "macro"
    coverage = rule.metrics["class_coverage" if is_macro else "sample_coverage"]
    rare = "" if coverage["few"] is None else f", and {percent(coverage['few'])}% for rare classes"
    opening = (
        f"Sets of {percent(rule.metrics['set_size']['overall'])} classes on average hold the true "
        f"class {percent(coverage['overall'])}% of the time "
        f"{'as a mean over classes' if is_macro else 'overall'}{rare}."
    )
    caveat = (
        f"The target is a mean over {'classes' if is_macro else 'samples'}, for data like the "
        "validation data. A single class can be covered far less."
    )
    return (
        opening,
        f"{rule.average} prediction sets for {100 * rule.coverage:.10g}% coverage",
        caveat,
    )


def _describe_abstention(rule: Abstention) -> tuple[str, str, str]:
    """Word the opening sentence, the title, and what to keep in mind."""
    accepted, precision = (rule.metrics[key]["overall"] for key in ("accepted", "precision"))
    opening = "The rule accepts no answer."
    if precision is not None:
        opening = (
            f"The rule accepts {percent(accepted)}% of the answers, and {percent(precision)}% of "
            "those are right."
        )
    title = (
        f"abstention for {100 * rule.precision:.10g}% precision with "
        f"{100 * rule.confidence:.10g}% confidence"
    )
    caveat = (
        "The target is for all accepted answers together, on data like the validation data. "
        "Answers that name a rare class can be less precise."
    )
    return opening, title, caveat
