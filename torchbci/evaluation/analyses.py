"""What is computed beside the scores. An analysis lives in a file of its own, and is listed here.

Each returns JSON-like data, or None if it has nothing to say. The runner stores that in the
subject's record, keeps it when a run is stopped, and turns its warnings into notices.
"""

from collections.abc import Callable, Mapping
from typing import Any

from torchbci.evaluation.details import held_out_features
from torchbci.evaluation.inner import inner_scores
from torchbci.evaluation.online import online_scores, online_settings, training_trades
from torchbci.evaluation.questions.curves import channel_curve, learning_curve
from torchbci.evaluation.questions.maps import erd, time_frequency
from torchbci.evaluation.questions.options import check_questions
from torchbci.evaluation.questions.permutations import permutation_test
from torchbci.evaluation.sources import decision_sources
from torchbci.evaluation.task import FittedFold, Task
from torchbci.evaluation.training import training_curves

# Called for each pipeline in each fold. The result goes to record["folds"][i][key].
OF_A_FOLD: Mapping[str, Callable[[FittedFold], Any]] = {
    "online": online_scores,
    "features": held_out_features,
    "sources": decision_sources,
    "training": training_curves,
}

# Called for each task, if the configuration's key of that name is set. The result goes to
# record[key][task].
OF_A_TASK: Mapping[str, Callable[[Task], Any]] = {
    "permutations": permutation_test,
    "learning_curve": learning_curve,
    "channel_curve": channel_curve,
    "time_frequency": time_frequency,
    "erd": erd,
    "chosen": inner_scores,
    "online": training_trades,
}


def check_analyses(config: Mapping[str, Any]) -> None:
    """Refuse wrong settings before anything is fitted."""
    online_settings(config["online"])
    check_questions(config)
