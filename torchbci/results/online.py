"""The scores of decoders that were run as they would run live."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

Record = Mapping[str, Any]
# A threshold and a time constant of smoothing.
Setting = tuple[float, float]

# The most false commands a minute that a recommended setting should give.
BEARABLE = 3.0

_KEYS = ["dataset", "pipeline", "subject", "task"]
_TRADE = ["detected", "delay", "false_per_minute"]
_SCORES = ["offline_accuracy", "accuracy", *_TRADE, "rest_seconds"]


class Trade(NamedTuple):
    """The share of trials detected, their median delay, and the false commands a minute."""

    detected: float
    delay: float
    false_per_minute: float


class Recommendation(NamedTuple):
    """A setting for one saved decoder.

    Attributes:
        keys: the data set, pipeline, subject and task
        settings: the keys of ``torchbci live``
        held_out: on the test trials, where each fold chose a setting by its own training trials
        model: the name of the decoder's folder, if it was saved
    """

    keys: tuple[str, ...]
    settings: dict[str, Any]
    held_out: Trade
    model: str | None


def _folds(records: Iterable[Record]) -> dict[tuple[str, ...], list[Record]]:
    found: dict[tuple[str, ...], list[Record]] = {}
    for record in records:
        for fold in record["folds"]:
            if "online" in fold:
                found.setdefault(tuple({**record, **fold}[key] for key in _KEYS), []).append(fold)
    return found


def _curve(folds: list[Record]) -> np.ndarray:
    hits, counts = (np.sum([f["online"][key] for f in folds], 0) for key in ("hits", "counts"))
    return hits / np.where(counts, counts, np.nan)


def _pooled(counts: Sequence[Record]) -> Trade:
    delays = [delay for own in counts for delay in own["delays"]]
    found = [delay for delay in delays if delay is not None]
    rest, false = (sum(own[key] for own in counts) for key in ("rest_seconds", "activations"))
    return Trade(
        len(found) / len(delays) if delays else np.nan,
        float(np.median(found)) if found else np.nan,
        60 * false / rest if rest else np.nan,
    )


def _by_setting(passes: Iterable[Record]) -> dict[Setting, list[Record]]:
    """The counts of each pass under each setting. Results of release 0.2 have none."""
    found: dict[Setting, list[Record]] = {}
    for own in passes:
        for counts in own.get("trade", ()):
            setting = counts["threshold"], counts["smooth"]
            found.setdefault(setting, []).append(counts | {"rest_seconds": own["rest_seconds"]})
    return found


def _scores(folds: list[Record]) -> list[float]:
    passes = [fold["online"] for fold in folds]
    offline = np.average([f["accuracy"] for f in folds], weights=[f["n_test"] for f in folds])
    # Each seed slides over the same rest.
    rest = sum(own["rest_seconds"] for own in passes) / len({fold.get("seed") for fold in folds})
    return [offline, _curve(folds)[-1], *_pooled(passes), rest]


def online_table(records: Iterable[Record]) -> pd.DataFrame:
    """The rows of online.csv: one for each pipeline, subject and task, over all folds."""
    rows = [[*keys, *_scores(folds)] for keys, folds in _folds(records).items()]
    return pd.DataFrame(rows, columns=[*_KEYS, *_SCORES])


def online_trade(records: Iterable[Record]) -> pd.DataFrame:
    """The rows of online_trade.csv: as online.csv, for each threshold and smoothing."""
    rows = [
        [*keys, *setting, *_pooled(counts)]
        for keys, folds in _folds(records).items()
        for setting, counts in _by_setting(fold["online"] for fold in folds).items()
    ]
    return pd.DataFrame(rows, columns=[*_KEYS, "threshold", "smooth", *_TRADE])


def online_curves(records: Iterable[Record]) -> pd.DataFrame:
    """The ``accuracy`` at each ``time`` since the cue, for each pipeline, subject and task."""
    rows = [
        [*keys, time, accuracy]
        for keys, folds in _folds(records).items()
        for time, accuracy in zip(folds[0]["online"]["times"], _curve(folds), strict=True)
    ]
    return pd.DataFrame(rows, columns=[*_KEYS, "time", "accuracy"]).dropna()


def best_setting(passes: Iterable[Record]) -> Setting | None:
    """The one that detects most with bearably few false commands, or else comes nearest to that."""

    def cost(trade: Trade) -> tuple[float, ...]:
        false = trade.false_per_minute
        return max(false, BEARABLE), -trade.detected, false, trade.delay

    trades = {setting: _pooled(counts) for setting, counts in _by_setting(passes).items()}
    usable = [s for s, own in trades.items() if own.detected > 0 and own.false_per_minute >= 0]
    return min(usable, key=lambda setting: cost(trades[setting]), default=None)


def recommendations(record: Record) -> Iterator[Recommendation]:
    """A setting for each of a subject's decoders, from the passes within the training trials."""
    for keys, folds in _folds([record]).items():
        pipeline, task = folds[0].get("recorded_as", keys[1]), keys[3]
        inner = record.get("online", {}).get(task, {}).get(pipeline, {})
        if (best := best_setting(inner.values())) is None:
            continue
        tested = [
            counts
            for fold in folds
            if (own := best_setting(filter(None, [inner.get(str(fold["fold"]))])))
            for counts in _by_setting([fold["online"]]).get(own, ())
        ]
        given = folds[0]["online"]
        settings = {"every": given["every"], "threshold": best[0], "smooth": best[1]}
        settings |= {key: given[key] for key in ("dwell", "pause", "rest") if given.get(key)}
        saved = (
            m["model"] for m in record["models"] if (m["pipeline"], m["task"]) == (pipeline, task)
        )
        yield Recommendation(keys, settings, _pooled(tested), next(saved, None))
