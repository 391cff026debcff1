"""The files that end a study: its verdict, and the report with its figures and methods."""

import json
from pathlib import Path

from torchbci.report.verdict import Verdict, verdict
from torchbci.results.merged import Results
from torchbci.storage import write_atomically

_FORMAT_VERSION = 1


def write_outputs(results: Results, folder: Path, page: bool = True) -> Verdict:
    """Write verdict.json, and with ``page`` also report.html, figures/ and methods.txt and .bib."""
    found = verdict(results)
    content = {"format_version": _FORMAT_VERSION, **vars(found)}
    write_atomically(folder / "verdict.json", json.dumps(content, indent=1))
    if page:
        # This imports matplotlib, which a study without a report should not wait for.
        from torchbci.report.page import write_report

        write_report(results, folder / "report.html", for_paper=True)
    return found
