"""List the bundled scenarios, or copy one out to edit."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from simulator.cli.shared import show
from simulator.report.text import labelled


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the one to copy")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: NAME.toml")
    parser.add_argument("--force", action="store_true", help="replace FILE if it exists")


def execute(args: Namespace) -> None:
    from simulator.scenario.bundled import copy_out, descriptions

    if args.name is None:
        show(args, descriptions(), lambda found: labelled(found.items()))
    else:
        path = copy_out(args.name, args.output, args.force)
        show(args, {"path": str(path)}, lambda _: f"Wrote {path}. Edit it, then: dpopf run {path}")
