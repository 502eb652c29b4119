"""Give each customer's bill, and what it would have been with no protection."""

from argparse import ArgumentParser, Namespace

from simulator.cli.shared import add_partial, open_runs, show


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("runs", nargs=1, metavar="RUN", help="a run file")
    parser.add_argument(
        "--no-foresight",
        action="store_true",
        help="leave out perfect foresight and the cost of the batteries' limits, which are slow",
    )
    add_partial(parser)


def execute(args: Namespace) -> None:
    from simulator.findings.bills import find_bills
    from simulator.report.bills_text import bills_document

    with open_runs(args) as (run,):
        found = find_bills(run, foresight=not args.no_foresight)
    show(args, found, bills_document)
