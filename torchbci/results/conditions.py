"""What a reader must know of a study before any of its scores."""

from collections.abc import Iterator, Mapping
from typing import Any

from torchbci.results.merged import Results
from torchbci.results.sweep_summary import chosen_scores


def _of_a_run(config: Mapping[str, Any]) -> Iterator[str]:
    protocol = config["protocol"]
    if config["data"]["name"] == "simulated":
        yield "These results are from simulated EEG."
    if config["shuffle_labels"]:
        yield "Labels were shuffled as a check for leaks; those scores should be at chance."
    if config.get("drop_rejected"):
        yield "Test trials that a pipeline rejected as artifacts are left out of its scores."
    if config.get("sweep"):
        yield "Each fold used the sweep's setting that scored best within its training trials."
    if protocol.get("align"):
        yield "Euclidean alignment used each test subject's unlabelled signals."
    if protocol.get("adapt"):
        yield "The pipelines adapted to the test trials' unlabelled signals."
    if protocol.get("calibration"):
        yield "Some labelled trials of each test subject were used to calibrate, and not tested."
    if count := protocol.get("update"):
        yield (
            f"The scores are updated: after each {count} test trials, the decoder learned from "
            "the labels of those that it had answered."
        )
    if protocol["name"] == "cross_dataset":
        yield "The decoder was trained on another data set."
    if protocol.get("labels") is False:
        yield "The decoder started from the first trials' signals, without their labels."


def conditions(results: Results) -> list[str]:
    """A sentence for each thing that sets these scores apart from plain held-out ones."""
    found = [" ".join(["These results are incomplete.", *results.gaps])] * (not results.complete)
    found += [sentence for run in results.runs for sentence in _of_a_run(run.config)]
    if len(results.runs) > 1 and all("chosen" in record for record in results.records):
        found += [
            f"With each fold's setting picked on its training trials alone, the sweep scores "
            f"{accuracy:.3f}. Report that, and not its best job."
            for accuracy in chosen_scores(results)["accuracy"]
        ]
    return list(dict.fromkeys(found))
