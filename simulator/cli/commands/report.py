"""Write one HTML page for a run, or for several side by side."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from simulator.cli.shared import add_partial, open_runs, show
from simulator.report.document import Document, Next
from simulator.report.words import command

if TYPE_CHECKING:
    from simulator.studies.page import Page


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN")
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="ends in .html; default: beside the first run"
    )
    parser.add_argument(
        "--customer", metavar="C", help="whom the plots follow (default: the worst protected)"
    )
    parser.add_argument(
        "--observer",
        action="append",
        metavar="O",
        help="who attacks; may be repeated (default: own-flow and everything)",
    )
    parser.add_argument("--force", action="store_true", help="replace FILE")
    add_partial(parser)


def execute(args: Namespace) -> None:
    from simulator.findings.reported_run import DEFAULT_OBSERVERS
    from simulator.studies.page import write_page

    with open_runs(args) as runs:
        observers = args.observer or DEFAULT_OBSERVERS
        page = write_page(runs, args.output, args.customer, observers, args.force)
    show(args, page, _document)


def _document(page: "Page") -> Document:
    from simulator.report.verdict_text import cautions, headline

    first, *others = page.verdicts
    each = [(verdict.statement.runs[0], headline(verdict)) for verdict in page.verdicts]
    limits = [
        f"{verdict.statement.runs[0]}: {text}" if others else text
        for verdict in page.verdicts
        for text in cautions(verdict)
    ]
    together = command("privacy", *(path for path, _ in each))
    return Document(
        f"The page sets {len(each)} runs side by side, each judged alone."
        if others
        else each[0][1],
        "plain" if others else first.tone,
        body=[f"{path}: {text}" for path, text in each if others],
        warnings=[*limits, "The page shows true loads: keep it as secret as the run."],
        closing=f"Wrote {page.path} ({page.size / 1e6:.1f} MB). Open it in a browser.",
        next=[Next("For what they guarantee together", together)] if others else [],
    )
