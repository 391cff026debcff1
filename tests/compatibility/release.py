"""What a release offers and stores. ``python -m tests.compatibility.release FOLDER`` records it.

Run that on the commit to be released; later code is tested against the folder.
"""

import inspect
import json
import sys
from copy import deepcopy
from importlib.resources import files
from pathlib import Path

import joblib
import torch
import yaml

import torchbci as tb
from tests.modules.cases import CASES
from torchbci.cli.main import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = sorted(folder.parent.name for folder in FIXTURES.glob("*/names.json"))

STUDY = [
    "data.n_subjects=2",
    "data.trials_per_class=5",
    "data.runs=2",
    "data.trial_seconds=4",
    "protocol.folds=2",
    "pipeline=window_lda",
    "pipeline.search.cv=2",
    "pipeline.search.grid.crop.window.step=1.0",
    "report=false",
]


def signature(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_names():
    """Each public name and class member, with its signature if it has one."""
    found = {}
    for prefix in ("", "data.", "functional.", "report."):
        package = getattr(tb, prefix[:-1]) if prefix else tb
        for name in package.__all__:
            value = getattr(package, name)
            plain = not callable(value) or name in ("Kind", "InputError", "ConvergenceWarning")
            found[prefix + name] = None if plain else signature(value)
            owners = value.__mro__ if inspect.isclass(value) else ()
            for owner in (c for c in owners if c.__module__.startswith("torchbci")):
                for member in (m for m in vars(owner) if not m.startswith("_")):
                    method = getattr(value, member)
                    is_method = inspect.isfunction(method) or inspect.ismethod(method)
                    found[f"{prefix}{name}.{member}"] = signature(method) if is_method else None
    return found


def config_keys():
    """The dotted keys of each shipped configuration file."""

    def keys(node, prefix=""):
        for key, value in node.items() if isinstance(node, dict) else ():
            yield f"{prefix}{key}"
            yield from keys(value, f"{prefix}{key}.")

    root = Path(str(files("torchbci.conf") / "config.yaml")).parent
    return {
        file.relative_to(root).as_posix(): list(keys(yaml.safe_load(file.read_text())))
        for file in sorted(root.rglob("*.yaml"))
    }


def simulated_trials():
    data = tb.data.Simulated(runs=1, sessions=1, trials_per_class=8, trial_seconds=4)
    return data.trials(1, tmin=0.5, tmax=3.5)


def models_of_runs(sfreq):
    """Models whose windows count from the start of trials that begin 0.5 s after the cue."""
    steps = tb.BandPass(8, 30, sfreq), tb.Crop((1, 2), sfreq=sfreq), tb.CSP(2)
    cropped = tb.Pipeline(*steps, tb.LogVariance(), tb.LDA())
    search = tb.GridSearch(deepcopy(cropped), {"crop.window": tb.window_grid(0, 3, 1)}, cv=2)
    return {"cropped": cropped, "search": search}


def shipped_models():
    """Shipped pipelines whose decoders hold more than closed-form steps on signals."""
    brief = {"trainer.max_epochs": 1}
    network = tb.make_pipeline("eegnet").with_settings({"network.trainer": {"max_epochs": 1}})
    members = {"csp": tb.make_pipeline("csp_lda"), "network": deepcopy(network)}
    return {
        "auto": tb.make_pipeline("auto"),
        "adapting": tb.adapting(tb.make_pipeline("tangent_lr")),
        "eegnet": network,
        "finetune": tb.FineTune(tb.make_pipeline("csp_lda")).with_settings(brief),
        "stack": tb.Stack(members, cv=2),
    }


def record(folder):
    folder.mkdir(parents=True)
    for name, content in (("names", public_names()), ("config_keys", config_keys())):
        rows = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")

    steps = {name: case.make().fit(*case.data()) for name, case in CASES.items()}
    outputs = {name: step(CASES[name].data()[0][:1]).detach() for name, step in steps.items()}
    trials = simulated_trials()
    for name, model in (models_of_runs(trials.sfreq) | shipped_models()).items():
        steps[name] = model.fit(trials.signals(), trials.y)
        outputs[name] = model(trials.signals())
        tb.Decoder.of(model, trials).save(folder / "decoders" / name)
    torch.save(steps, folder / "steps.pt")
    torch.save({name: step.state_dict() for name, step in steps.items()}, folder / "states.pt")

    classifier = tb.SklearnClassifier(tb.make_pipeline("csp_lda", trials.sfreq))
    classifier.fit(trials.epochs().numpy(), trials.table["label"])
    outputs["classifier"] = torch.from_numpy(classifier.predict_proba(trials.epochs().numpy()))
    torch.save({name: out.clone() for name, out in outputs.items()}, folder / "outputs.pt")

    main(["train", *STUDY, f"out={folder / 'study'}"])
    config = folder / "study" / "config.yaml"
    config.write_text(config.read_text().replace(str(folder.resolve() / "study"), "study"))
    others = {
        "classifier": classifier,
        "decoder": tb.load(folder / "decoders" / "cropped"),
        "protocol": tb.LeaveOneSubjectOut(calibration=2),
        "dataset": tb.data.Simulated(n_subjects=2),
        "runs": trials.runs.map(lambda segment: torch.zeros(1).expand(segment.shape)),
    }
    joblib.dump(others, folder / "objects.joblib", compress=3)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
