"""A methods paragraph for a paper, from what a study's folder says was run."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torchbci.data.dataset import natural_order
from torchbci.report.recipe_text import recipe_text, settings_text
from torchbci.report.references import cite, cited_in
from torchbci.results.chance import (
    Person,
    score_of,
    subjects_by_pipeline,
)
from torchbci.results.conditions import conditions
from torchbci.results.differences import is_one_person
from torchbci.results.merged import Results
from torchbci.results.settings import named_recipes

Plain = Mapping[str, Any]

_DATA_SETS = {
    "bci3_3a": "data set IIIa of BCI Competition III",
    "bci3_4a": "data set IVa of BCI Competition III" + cite("dornhege2004"),
    "bci4_2a": "data set 2a of BCI Competition IV" + cite("tangermann2012"),
    "bci4_2b": "data set 2b of BCI Competition IV" + cite("tangermann2012"),
    "bids": "an EEG-BIDS data set",
    "eegmmi": "the EEG Motor Movement/Imagery Dataset" + cite("schalk2004", "goldberger2000"),
    "files": "our own recordings",
    "simulated": "torchbci's simulator",
    "trials": "our own recordings",
}
# The keys of data= that say which recordings were taken; the others say how files were read.
_CHOICE_OF_DATA = ("dataset", "task", "executed", "drop_rejected", "effect")
_PROTOCOLS = {
    "circular_block": "{folds} folds, in which a moving block of {train_share:.0%} of each "
    "class trained and the rest was tested",
    "cross_dataset": "a model that was trained on {source}, in the shared channels and classes",
    "first_trials": "training on the first {count} trials and testing on the rest",
    "holdout_session": "training on the earlier sessions and testing on the last {sessions}",
    "kfold": "stratified {folds}-fold cross-validation, with {order}",
    "leave_one_run_out": "leave-one-run-out cross-validation",
    "leave_one_session_out": "leave-one-session-out cross-validation",
    "leave_one_subject_out": "leave-one-subject-out cross-validation",
}
_QUESTIONS = {
    "learning_curve": "A learning curve refitted each fold to random subsets of its training "
    "trials.",
    "channel_curve": "A channel curve refitted each fold to the channels that a backward "
    "selection ranked best on its training trials.",
    "time_frequency": "Held-out accuracy of CSP and LDA was mapped in bands of 4 Hz and windows "
    "of 1 s.",
    "erd": "ERD/ERS was mapped in bands of 4 Hz and windows of 0.5 s.",
}
_MOST_CHANNELS_NAMED = 22


class Methods(NamedTuple):
    """A study's methods.

    Attributes:
        text: the paragraph
        references: the works that it cites
        bibtex: the same works, and torchbci, as BibTeX
    """

    text: str
    references: list[str]
    bibtex: str


def _span(values: Iterable[float]) -> str:
    low, high = min(values := list(values)), max(values)
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _source(data: Plain) -> str:
    choice = settings_text({key: data[key] for key in _CHOICE_OF_DATA if data.get(key)})
    name = _DATA_SETS.get(data["name"], f"the data set {data['name']}")
    return name + f" ({choice})" * bool(choice)


def _data(config: Plain, records: Sequence[Plain]) -> Iterator[str]:
    data = config["data"]
    sessions = _span(len({trial["session"] for trial in r["trials"]}) for r in records)
    channels = f"{_span(len(record['channels']) for record in records)} channels"
    if len(layouts := {tuple(record["channels"]) for record in records}) == 1:
        [names] = layouts
        channels += f" ({', '.join(names)})" * (len(names) <= _MOST_CHANNELS_NAMED)
    yield (
        f"We analysed the EEG of {_count(len(records), 'participant')} from {_source(data)}"
        f", with {sessions} session{'s' * (sessions != '1')} "
        f"each, in {channels} at {_span(record['sfreq'] for record in records)} Hz."
    )
    if data.get("sessions") and not (
        data["name"] == "simulated" and isinstance(data["sessions"], int)
    ):
        yield f"Only some sessions were used ({settings_text({'sessions': data['sessions']})})."
    if data.get("resample"):
        yield f"The recordings were resampled to {data['resample']:g} Hz."
    windows = dict.fromkeys("{:g} to {:g} s".format(*record["window"]) for record in records)
    classes = Counter(trial["label"] for record in records for trial in record["trials"])
    sizes = ", ".join(f"{count} {name}" for name, count in sorted(classes.items()))
    each = f", {_span(len(r['trials']) for r in records)} for each participant"
    yield (
        f"Epochs ran from {' or '.join(windows)} after the cue, which gave {classes.total()} "
        f"trials ({sizes}){each * (len(records) > 1)}."
    )
    dropped = sum((Counter(record["dropped"]) for record in records), Counter[str]())
    why = "; ".join(f"{reason}: {count}" for reason, count in dropped.items())
    yield (
        f"We excluded {_count(dropped.total(), 'trial')} ({why})." if why else "None was excluded."
    )
    notices = (notice for record in records for notice in record["notices"])
    yield from dict.fromkeys(notice for notice in notices if notice.startswith("Left out"))


def _pipelines(pipelines: Mapping[str, list[Person]]) -> Iterator[str]:
    """Of the pipelines that merged runs gave one name, the best is described in full."""
    families: dict[str, list[str]] = {}
    for name, people in pipelines.items():
        families.setdefault(people[0].recorded_name, []).append(name)
    for family, (best, *others) in families.items():
        config = pipelines[best][0].run.config
        if recipe := named_recipes(config).get(family):
            yield f"The pipeline {best} applied {recipe_text(recipe, config.get('trainer'))}"
            tried: dict[str, set[str]] = {}
            for name in (best, *others):
                for key, value in pipelines[name][0].folds[0].get("point", {}).items():
                    tried.setdefault(key, set()).add(value)
            if others:
                values = {key: sorted(own, key=natural_order) for key, own in tried.items()}
                yield (
                    f"It had the best test score of {len(others) + 1} variants "
                    f"({settings_text(values) or 'repeated runs'}), which is optimistic."
                )


def _factors(config: Plain) -> Iterator[str]:
    for factor, levels in ((config.get("comparison") or {}).get("factors") or {}).items():
        texts = (
            f"{level}: {recipe_text({'steps': steps}, config.get('trainer')) if steps else 'none.'}"
            for level, steps in levels.items()
            if steps is not None
        )
        yield f"Pipelines were crossed from the factor {factor}, with the levels {' '.join(texts)}"


def _protocol(config: Plain) -> Iterator[str]:
    protocol = dict(config["protocol"])
    name = protocol.pop("name")
    order = "random folds" if protocol.get("shuffle") else "folds of consecutive trials"
    sessions = _count(protocol.get("test_sessions", 1), "session").removeprefix("1 ")
    train = protocol.get("train")
    source = _source(train if isinstance(train, Mapping) else {"name": train}) if train else ""
    try:
        how = _PROTOCOLS[name].format(**protocol, order=order, sessions=sessions, source=source)
    except KeyError:
        how = f"the protocol {name} ({settings_text(protocol)})"
    yield (
        f"Each participant was scored by {how}. Pipelines were fitted to the training trials, "
        "without those that shared samples with a test trial."
    )
    if sweep := config.get("sweep"):
        yield f"In place of the values above, a sweep tried {settings_text(sweep)}."
    if config["tasks"] == "pairs":
        yield "Each pair of classes was decoded by itself, and the scores were averaged."
    if protocol.get("align"):
        yield f"Each session was whitened by Euclidean alignment{cite('he2020')}."
    if count := protocol.get("calibration"):
        yield f"The test participant's first {count} trials of each class trained too."
    if protocol.get("pool") == "all":
        yield "All other participants of the data set trained, also those that were not tested."
    if (seeds := config.get("seeds") or 1) > 1:
        yield f"Pipelines with a random part ran with {seeds} seeds, whose scores were averaged."
    if online := config.get("online"):
        pace = settings_text(online if isinstance(online, Mapping) else {"every": online})
        yield f"Each fold was also scored by a window that slid over its test signals ({pace})."
    yield from (sentence for key, sentence in _QUESTIONS.items() if config.get(key))


def _statistics(pipelines: Mapping[str, list[Person]]) -> Iterator[str]:
    people, several = next(iter(pipelines.values())), len(pipelines) > 1
    wilson = f"Wilson's{cite('wilson1927')}"
    interval = f"a t interval over participants, but no narrower than {wilson}"
    yield (
        "We report held-out accuracy, averaged over folds; its 95% interval is "
        f"{interval if len(people) > 1 else wilson}."
    )
    if count := people[0].run.config.get("permutations"):
        yield (
            f"Each pipeline was fitted and tested again with {count} permutations of the labels "
            f"within runs{cite('ojala2010')}."
        )
    score = score_of(people, len(pipelines))
    if score.test == "permutation":
        test = "that test" + ", combined over participants by Fisher's method," * (len(people) > 1)
    else:
        test = "a binomial test against the largest class's share"
    divided = f", a level that allows for {len(pipelines)} pipelines" * several
    yield f"A score counted as above chance if {test} gave p < {score.level:.2g}{divided}."
    if several:
        paired = "paired t-tests over participants"
        if is_one_person(pipelines):
            paired = f"McNemar's exact test over trials{cite('mcnemar1947')}"
        yield f"Pipelines were compared by {paired}, with Holm's correction{cite('holm1979')}."


def _software(results: Results) -> tuple[str, str]:
    """A sentence, and torchbci's BibTeX entry."""
    versions: dict[str, dict[str, None]] = {}
    for run in results.runs:
        for found in filter(None, (run.config["versions"], run.config.get("resumed_with"))):
            for package, version in found.items():
                if version != "not installed":
                    versions.setdefault(package, {})[str(version)] = None
    own = " and ".join(versions.pop("torchbci"))
    others = ", ".join(f"{package} {' and '.join(found)}" for package, found in versions.items())
    seeds = " and ".join(dict.fromkeys(str(run.config["seed"]) for run in results.runs))
    entry = (
        "@misc{torchbci,\n  author = {{The torchbci developers}},\n"
        "  title = {torchbci: motor-imagery {EEG} decoding in {PyTorch}},\n"
        f"  note = {{Version {own}}},\n}}\n"
    )
    return f"The analysis ran in torchbci {own}, with the seed {seeds} ({others}).", entry


def methods(results: Results) -> Methods:
    """Describe a study for a paper: its data, exclusions, steps, protocol, statistics and versions.

    It cannot know how you recorded, so add the participants, the amplifier and the cues yourself.

    Args:
        results: one study, or several merged
    """
    data_sets: dict[str, dict[str, Plain]] = {}
    configs = {}
    pipelines = subjects_by_pipeline(results)
    for people in pipelines.values():
        for person in people:
            record = person.record
            # Runs that cut a data set differently are described apart.
            key = repr((record["dataset"], record["window"], list(record["tasks"])))
            key += repr([person.run.config["data"].get(k) for k in ("channels", "resample")])
            data_sets.setdefault(key, {})[record["subject"]] = record
            configs[key] = person.run.config
    sentences = [s for key, own in data_sets.items() for s in _data(configs[key], [*own.values()])]
    failed = {subject for run in results.runs for subject in run.failures}
    sentences += [f"{_count(len(failed), 'participant')} could not be analysed."] * bool(failed)
    sentences += _pipelines(pipelines)
    for part in (_factors, _protocol):
        sentences += dict.fromkeys(s for run in results.runs for s in part(run.config))
    software, entry = _software(results)
    text = " ".join([*sentences, *conditions(results), *_statistics(pipelines), software])
    works = cited_in(text)
    bibtex = "\n".join([*(work.bibtex(key) for key, work in works.items()), entry])
    return Methods(text, [work.entry() for work in works.values()], bibtex)
