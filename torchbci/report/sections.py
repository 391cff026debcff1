"""The sections of report.html, in order.

A part is a function of the results that gives a figure, a table, or tables by title. A figure's
label is printed above it, and a table's named index comes first. A part that has nothing to show
raises `NothingToDrawError` or gives an empty table, and a section without parts is left out.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from torchbci.report import (
    map_figures,
    model_figures,
    online,
    question_figures,
    score_figures,
    score_tables,
    source_figures,
    sweep_figures,
    training_figures,
    updating,
)
from torchbci.report.canvas import COLORS, NothingToDrawError
from torchbci.results.merged import Results
from torchbci.results.seeds import seed_table

Part = Callable[[Results], Figure | pd.DataFrame | Mapping[str, pd.DataFrame]]


class Section(NamedTuple):
    heading: str
    caption: str
    parts: Sequence[Part]


def _ranking_of_many(results: Results) -> Figure:
    if results.folds["pipeline"].nunique() <= len(COLORS):
        raise NothingToDrawError("The figure of the subjects shows all pipelines.")
    figure = score_figures.pipeline_ranking(results)
    figure.set_label(
        "Blue: the mean and its 95% interval. Grey: the subjects. The best of many is partly lucky."
    )
    return figure


SECTIONS = [
    Section(
        "Pipelines",
        "Held-out scores, averaged over folds, tasks and subjects. The interval is over subjects. "
        "Bits a minute is Wolpaw's information transfer rate, with no pause between decisions. "
        "Above chance counts the subjects who pass the verdict's test.",
        [_ranking_of_many, score_tables.pipeline_table, score_tables.breakdown_tables],
    ),
    Section(
        "The sweep",
        "Held-out accuracy against each setting, as a mean over subjects. A grey dot is one point "
        "of the grid, and blue is their mean. Dashed: the chosen row, where each fold picks its "
        "setting on its training trials alone.",
        [sweep_figures.sweep_scores, sweep_figures.sweep_table],
    ),
    Section(
        "Seeds",
        "Each seed's accuracy is a mean over subjects. All other tables and tests average a "
        "subject's seeds first, so that seeds never count as more subjects.",
        [seed_table],
    ),
    Section(
        "As it would run live",
        "A window slides over the test signals, using only the past. A trial is detected if its "
        "command stands at its end; the delay is the median time from the cue to that command. A "
        "false command is one during rest. The recommended setting detects most with at most 3 "
        "of those a minute, in the training trials. Dashed: the offline score.",
        [
            online.sliding_table,
            online.recommendation_table,
            online.trade_figure,
            online.trade_tables,
            online.sliding_accuracy,
        ],
    ),
    Section(
        "Accuracy over the day",
        "Each test trial was answered before the decoder learned from it. The lines are running "
        "means, averaged over folds and subjects. The dotted line is guessing.",
        [updating.accuracy_over_the_day],
    ),
    Section(
        "The experiment's tables",
        "Accuracy in %; over several subjects, mean ± SD (maximum).",
        [score_tables.experiment_tables],
    ),
    Section(
        "Subjects",
        "Lines are 95% intervals for that many trials. Guessing passes the black mark less than "
        "5% of the time if trials are independent. Folds make them less so, and the verdict asks "
        "for more.",
        [
            score_figures.subject_scores,
            partial(score_figures.subject_scores, metric="kappa"),
            score_tables.subject_table,
        ],
    ),
    Section(
        "Is it above chance?",
        "The whole pipeline was fitted and tested again with labels permuted within runs. The "
        "grey bar holds 90% of those scores. The dot is the score with the true labels, orange "
        "where p < 0.05. The p-values are not corrected for their number.",
        [question_figures.permutation_tests, question_figures.p_value_table],
    ),
    Section(
        "Paired comparisons",
        "Paired t-tests over subjects, with uncorrected 95% intervals. The p-values are corrected "
        "for all pairs by Holm's method; orange marks p\xa0<\xa00.05.",
        [score_figures.paired_differences],
    ),
    Section(
        "How many trials does it need?",
        "Held-out accuracy after training on random subsets of each fold's training trials. Thin "
        "lines are subjects, and thick ones their mean. The dotted line is guessing.",
        [question_figures.learning_curves, partial(question_figures.curve_table, size="trials")],
    ),
    Section(
        "How many channels does it need?",
        "Held-out accuracy with the best channels, which each fold ranks on its training trials "
        "alone. Thin lines are subjects, and thick ones their mean. The heads show how often a "
        "channel was chosen, over folds and subjects.",
        [
            question_figures.channel_curves,
            question_figures.chosen_channels,
            partial(question_figures.curve_table, size="channels"),
        ],
    ),
    Section(
        "Accuracy over time and frequency",
        "Held-out accuracy of CSP and LDA in bands of 4 Hz and windows of 1 s, each drawn at its "
        "middle. White is guessing, and the black line is the cue. The best of so many cells is "
        "partly lucky: look for a patch, not a peak.",
        [map_figures.time_frequency_maps],
    ),
    Section(
        "ERD and ERS",
        "Band power against the time before the cue: red is a loss (ERD), blue a gain (ERS). "
        "Imagery of a hand usually weakens 8 to 30 Hz on the other side: at C4 for the left hand, "
        "and at C3 for the right.",
        [map_figures.erd_maps],
    ),
    Section(
        "What carries the decision",
        "Each band's and each channel's share in what tells the training trials apart. Motor "
        "imagery shows at 8 to 30 Hz near C3, Cz and C4. Much weight below 8 Hz or on the "
        "forehead suggests eye movements; above 30 Hz or at the temples and neck, muscles.",
        [source_figures.artifact_warnings, source_figures.bands_and_places],
    ),
    Section(
        "Training",
        "The loss after each epoch, a line for each fold. Validation trials are taken from the "
        "training trials.",
        [training_figures.training_curves],
    ),
    Section(
        "Window search",
        "The score inside the training trials, at each window's best other settings, averaged over "
        "the outer folds. A star is one fold's choice. These scores are optimistic; the held-out "
        "ones are above.",
        [model_figures.window_heat_map],
    ),
    Section(
        "Accuracy over time",
        "Held-out accuracy at each sample, averaged over folds and subjects. The dotted line is "
        "guessing.",
        [score_figures.accuracy_over_time],
    ),
    Section(
        "Features",
        "The first two features of each trial, from the fold that did not train on it.",
        [model_figures.feature_scatter],
    ),
    Section(
        "Confusion matrices",
        "Tested trials of all subjects; the shade is the share of the true class.",
        [score_figures.confusion_matrices],
    ),
    Section(
        "Spatial patterns",
        "Where each CSP or ICA component shows on the scalp, nose up, as fitted in the first fold. "
        "Sign and scale are arbitrary. Channels that allow no map are dots.",
        [model_figures.scalp_maps],
    ),
]
