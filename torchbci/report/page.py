"""report.html: one file that needs no network. Its sections are listed in ``sections.py``."""

import base64
import io
import warnings
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import yaml
from matplotlib import rc_context
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from torchbci.data.trials import remarks
from torchbci.report.canvas import NothingToDrawError
from torchbci.report.methods import Methods, methods
from torchbci.report.sections import SECTIONS, Part
from torchbci.report.verdict import verdict
from torchbci.results.merged import Results
from torchbci.stopping import raise_if_fatal
from torchbci.storage import csv_text, write_atomically

_FIGURES = "figures"
_DOTS_PER_INCH = 130
_PIXELS_PER_INCH = 100
_MOST_OPEN_ROWS = 20


def _svg(figure: Figure) -> bytes:
    # As vectors, the cells of a heat map would be slow to draw and show seams.
    for mesh in figure.findobj(QuadMesh):
        mesh.set_rasterized(True)
    content = io.BytesIO()
    # A fixed salt and no date make the file the same each time.
    with warnings.catch_warnings(), rc_context({"svg.hashsalt": "torchbci"}):
        warnings.filterwarnings("ignore", "Glyph")
        metadata = dict.fromkeys(["Date", "Creator", "Format", "Type"])
        figure.savefig(content, format="svg", dpi=_DOTS_PER_INCH, metadata=metadata)
    return content.getvalue()


def _image(figure: Figure, folder: Path | None) -> dict[str, Any]:
    """The figure for the page. With a folder, it is also saved there with its numbers."""
    content, name = _svg(figure), vars(figure).get("file_name")
    if is_saved := folder and name:
        write_atomically(folder / f"{name}.svg", content)
        write_atomically(folder / f"{name}.csv", csv_text(vars(figure)["numbers"]))
    return {
        "data": base64.b64encode(content).decode(),
        "width": round(figure.get_figwidth() * _PIXELS_PER_INCH),
        "note": figure.get_label(),
        "file": f"{_FIGURES}/{name}" if is_saved else "",
    }


def _cell(value: object) -> object:
    if isinstance(value, float):
        return "" if pd.isna(value) else f"{value:.3f}"
    return "" if value is None else value


def _rendered(part: Part, results: Results, figures: Path | None) -> list[dict[str, Any]]:
    """A figure, some tables, nothing, or a sentence on what went wrong."""
    try:
        made = part(results)
        if isinstance(made, Figure):
            return [_image(made, figures)]
    except NothingToDrawError:
        return []
    except Exception as error:
        # One broken figure must not cost the user the whole report.
        raise_if_fatal(error)
        return [{"failure": f"This part could not be drawn: {type(error).__name__}: {error}"}]
    tables = {"": made} if isinstance(made, pd.DataFrame) else made
    return [
        {"title": title, "cells": cells, "folded": len(cells) > _MOST_OPEN_ROWS}
        for title, cells in tables.items()
        if len(cells)
    ]


def _remarks(results: Results) -> dict[str, list[str]]:
    """Each remark with the subjects that it concerns; failures come first."""
    found: dict[str, dict[str, None]] = {}
    for run in results.runs:
        for subject, cause in run.failures.items():
            found.setdefault(f"Failed: {cause}", {})[subject] = None
    for record in results.records:
        for remark in remarks(record["dropped"], record["notices"]):
            found.setdefault(remark, {})[record["subject"]] = None
    return {remark: list(subjects) for remark, subjects in found.items()}


def _methods(results: Results) -> Methods:
    try:
        return methods(results)
    except Exception as error:
        raise_if_fatal(error)
        return Methods(f"This part could not be written: {type(error).__name__}: {error}", [], "")


def _content(results: Results, figures: Path | None) -> dict[str, Any]:
    configs = [run.config for run in results.runs]
    sections = (
        (section, [made for part in section.parts for made in _rendered(part, results, figures)])
        for section in SECTIONS
    )
    return {
        "datasets": results.folds["dataset"].unique().tolist(),
        "protocols": sorted({config["protocol"]["name"] for config in configs}),
        "verdict": verdict(results),
        "methods": _methods(results),
        "failures": sum(len(run.failures) for run in results.runs),
        "counts": {
            "subjects": len(results.by_subject()),
            "pipelines": results.folds["pipeline"].nunique(),
        },
        "sections": [(section, parts) for section, parts in sections if parts],
        "remarks": _remarks(results),
        "configs": [
            (run.path.name, yaml.safe_dump(run.config, sort_keys=False)) for run in results.runs
        ],
        "versions": sorted(
            {f"{n} {v}" for config in configs for n, v in config["versions"].items()}
        ),
    }


def write_report(results: Results, file: str | Path, *, for_paper: bool = False) -> None:
    """Write the report. It holds no script, and all of a user's text is escaped.

    A figure that cannot be drawn leaves a sentence in its place.

    Args:
        results: one study, or several merged
        file: the HTML file to write; one that exists is replaced
        for_paper: also write beside it methods.txt, methods.bib, and figures/ with each figure
            as SVG and its numbers as CSV
    """
    source = (files("torchbci.report") / "templates/report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["cell"] = _cell
    folder = Path(file).parent
    content = _content(results, folder / _FIGURES if for_paper else None)
    if for_paper:
        text, references, bibtex = content["methods"]
        write_atomically(folder / "methods.txt", "\n\n".join([text, *references]) + "\n")
        write_atomically(folder / "methods.bib", bibtex)
    write_atomically(Path(file), environment.from_string(source).render(content))
