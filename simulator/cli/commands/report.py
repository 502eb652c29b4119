"""Write one self-contained HTML page for a run, or for several side by side."""

from argparse import ArgumentParser, Namespace
from typing import Any

from simulator.cli.shared import add_partial, open_runs, show
from simulator.report.text import paragraph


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
    from simulator.findings.subject import DEFAULT_OBSERVERS
    from simulator.report import write_report

    with open_runs(args) as runs:
        result = write_report(
            runs,
            args.output,
            customer=args.customer,
            observers=args.observer or DEFAULT_OBSERVERS,
            force=args.force,
        )
    show(args, result, _text)


def _text(result: dict[str, Any]) -> str:
    lines = [f"{run['path']}: {run['verdict']}" for run in result["runs"]]
    lines.append(
        f"Wrote {result['output']} ({result['bytes'] / 1e6:.2f} MB). It shows true loads: keep it "
        "as secret as the run."
    )
    return "\n".join(map(paragraph, lines))
