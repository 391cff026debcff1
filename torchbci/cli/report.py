"""``torchbci report``."""

from pathlib import Path

from torchbci.errors import InputError, check_choice


def usage() -> str:
    return """usage: torchbci report OUT... [out=DIR]

Merge the results of runs and sweeps into tables, a verdict, report.html, figures and methods.
They go to DIR; by default into OUT if there is one, else into ./report."""


def run(arguments: list[str]) -> None:
    settings = [
        argument for argument in arguments if "=" in argument and not Path(argument).exists()
    ]
    folders = [argument for argument in arguments if argument not in settings]
    out = Path(folders[0] if len(folders) == 1 else "report")
    for key, _, value in (setting.partition("=") for setting in settings):
        check_choice("key", key, ["out"])
        out = Path(value)
    if not folders:
        raise InputError("Name one or more output folders: torchbci report OUT...")

    from torchbci.cli.summary import print_verdict
    from torchbci.report.outputs import write_outputs
    from torchbci.results.merged import Results
    from torchbci.results.sweep_folder import SWEEP_FILE
    from torchbci.results.tables import TABLES, marked
    from torchbci.storage import csv_text, write_atomically

    results, out = Results(*folders), out.expanduser().resolve()
    tables = {"moabb.csv": results.to_moabb()}
    # A single run's own tables are already in its folder.
    if [run.path for run in results.runs] != [out]:
        was_merged = any((out / name).exists() for name in ("moabb.csv", SWEEP_FILE))
        is_merge = was_merged and not (out / "config.yaml").exists()
        if not is_merge and any((out / name).exists() for name in TABLES):
            raise InputError(f"{out} holds other results. Choose another folder with out=.")
        tables |= {name: make(results.records) for name, make in TABLES.items()}
        tables["sweep.csv"] = results.sweep
    for name, table in tables.items():
        if len(table):
            write_atomically(out / name, csv_text(marked(table, results.complete)))
    verdict = write_outputs(results, out)
    print(f"Merged {len(results.runs)} run(s), {len(results.folds)} rows.")
    print(f"Report: {out / 'report.html'}")
    print_verdict(verdict)
