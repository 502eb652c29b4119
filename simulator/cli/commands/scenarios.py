"""List the bundled scenarios, or copy one out to edit."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from simulator.cli.shared import show
from simulator.report.document import Document, Next
from simulator.report.words import command


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the one to copy")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: NAME.toml")
    parser.add_argument("--force", action="store_true", help="replace FILE if it exists")


def execute(args: Namespace) -> None:
    from simulator.scenario.bundled import copy_out, descriptions

    if args.name is None:
        show(args, descriptions(), _listed)
    else:
        path = copy_out(args.name, args.output, args.force)
        then = [Next("Edit it, and then check it", command("check", path))]
        show(args, {"path": str(path)}, lambda _: Document(f"Wrote {path}.", next=then))


def _listed(found: dict[str, str]) -> Document:
    return Document(
        f"{len(found)} scenarios come with dpopf.",
        figures=list(found.items()),
        next=[
            Next("Run one", command("run", "NAME")),
            Next("Copy one out to edit", command("scenarios", "NAME")),
        ],
    )
