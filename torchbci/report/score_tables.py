"""The report's tables of held-out scores."""

import pandas as pd

from torchbci.evaluation.comparison import (
    comparison_tables,
    fold_spread,
    subject_means,
    task_means,
    variant_recipes,
)
from torchbci.report.score_figures import ranked_pipelines
from torchbci.results.chance import score_of, subjects_by_pipeline
from torchbci.results.merged import Results
from torchbci.results.statistics import mean_interval
from torchbci.results.tables import chosen_text, fold_table

_UNIT = ["dataset", "pipeline", "subject", "task"]
_MOST_COLUMNS = 20


def _intervals(low: pd.Series, high: pd.Series) -> pd.Series:
    return low.combine(high, lambda a, b: "" if pd.isna(a) else f"{a:.3f}\xa0to\xa0{b:.3f}")


def _rates(bits: pd.Series) -> pd.Series:
    return bits.map("{:.1f}".format)


def pipeline_table(results: Results) -> pd.DataFrame:
    """Each pipeline's means over subjects, best first."""
    accuracy = mean_interval(results.by_subject())
    beats = {
        name: f"{sum(score_of([person]).above_chance for person in people)}\xa0of\xa0{len(people)}"
        for name, people in subjects_by_pipeline(results).items()
    }
    columns = {
        "subjects": accuracy["n"],
        "accuracy": accuracy["mean"],
        "95% interval": _intervals(accuracy["low"].clip(0), accuracy["high"].clip(upper=1)),
        "balanced accuracy": results.by_subject("balanced_accuracy").mean(),
        "kappa": results.by_subject("kappa").mean(),
        "ROC AUC": results.by_subject("roc_auc").mean(),
        "bits a minute": _rates(results.by_subject("itr").mean()),
        "above chance": pd.Series(beats),
    }
    return pd.DataFrame(columns).loc[ranked_pipelines(results)].rename_axis("pipeline")


def breakdown_tables(results: Results) -> dict[str, pd.DataFrame]:
    """The means of each task and of each subject, and the spread over folds."""
    comparisons = filter(None, (run.config["comparison"] for run in results.runs))
    # An experiment's variants have their own tables.
    variants = [name for comparison in comparisons for name in variant_recipes(comparison)]
    if (folds := results.folds[~results.folds["pipeline"].isin(variants)]).empty:
        return {}
    tables = {"Means over subjects for each task": task_means(folds)}
    if folds["pipeline"].nunique() > 1:
        if 1 < folds["subject"].nunique() <= _MOST_COLUMNS:
            tables["Accuracy in % of each subject"] = subject_means(folds)
        tables["Accuracy over all folds of all subjects"] = fold_spread(folds)
    return tables


def subject_table(results: Results) -> dict[str, pd.DataFrame]:
    """A row for each subject, task and pipeline."""
    table = results.subjects.set_index(_UNIT)
    columns = {
        "trials": table["trials"],
        "accuracy": table["accuracy"],
        "95% interval": _intervals(table["accuracy_low"], table["accuracy_high"]),
        "chance": table["accuracy_chance"],
        "balanced accuracy": table["balanced_accuracy"],
        "kappa": table["kappa"],
        "kappa's interval": _intervals(table["kappa_low"], table["kappa_high"]),
        "bits a minute": _rates(table["itr"]),
        "chosen": results.folds.groupby(_UNIT)["params"].agg(chosen_text).reindex(table.index),
    }
    cells = pd.DataFrame(columns).droplevel("dataset")
    cells = cells if cells["chosen"].any() else cells.drop(columns="chosen")
    cells = cells.reorder_levels(["subject", "task", "pipeline"])
    return {"All numbers, and what was chosen in each fold": cells}


def experiment_tables(results: Results) -> dict[str, pd.DataFrame]:
    """An experiment's own tables, if all runs are parts of one such experiment."""
    first = results.runs[0].config
    same = all(
        run.config[key] == first[key]
        for run in results.runs
        for key in ("comparison", "protocol", "shuffle_labels")
    )
    if not (first["comparison"] and same):
        return {}
    folds = fold_table(record for run in results.runs for record in run.records)
    return comparison_tables(folds, first["comparison"])
