"""Compute the paper's Tables I to III, and draw its Figures 3 to 5."""

from argparse import ArgumentParser, Namespace

from simulator.cli.shared import show


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--feeder",
        default="radial15",
        metavar="DIR",
        help="the authors' feeder15 folder, or any other feeder (default: the bundled radial15)",
    )
    parser.add_argument(
        "-o", "--output", metavar="FOLDER", help="for the figures; default: outputs/paper-FEEDER"
    )
    parser.add_argument("--force", action="store_true", help="replace figures that differ")


def execute(args: Namespace) -> None:
    from simulator.report import reproduce
    from simulator.studies.paper.text import tables_document

    show(args, reproduce(args.feeder, args.output, force=args.force), tables_document)
