"""Find the battery that each customer needs.

Under battery-noise the size keeps the scenario's ε for any load. Under scheduled and stand-in it
covers a share of periods on the scenario's own loads, and stand-in also shows what cover costs in
money. Where DERs carry noise, the size is the noise's energy swing.
"""

from argparse import ArgumentParser, Namespace
from importlib.util import find_spec
from pathlib import Path

from simulator.cli.shared import add_scenario, overrides, show


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument(
        "--cover", type=float, metavar="SHARE", help="of periods to cover (default 0.99)"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="PLOT",
        help="a .png or .svg file; default: outputs/NAME-size.png, which each call replaces",
    )
    parser.add_argument("--force", action="store_true", help="replace the file given with -o")


def execute(args: Namespace) -> None:
    from simulator.errors import InputError
    from simulator.report import style
    from simulator.report.plots.sizing import sizing
    from simulator.report.size_text import size_text
    from simulator.store.derived_files import write_files
    from simulator.studies.size import size

    if args.output and args.output.suffix.lower() not in (".png", ".svg"):
        raise InputError(f"{args.output}: the plot is a .png or .svg file. End the name with one.")
    sizes, closing = size(args.scenario, cover=args.cover, overrides=overrides(args)), ""
    if args.output and not sizes.kind.meter:
        raise InputError(f"{sizes.mechanism} uses no battery, so there is no plot. Omit -o.")
    if args.output or (sizes.kind.meter and find_spec("matplotlib")):
        path = args.output or Path("outputs", f"{sizes.name}-size.png")
        image = style.svg if path.suffix.lower() == ".svg" else style.png
        write_files({path: image(sizing(sizes))}, args.force or not args.output)
        closing = f"Wrote {path}."
    scenario = [args.scenario, *(part for key in args.set for part in ("--set", key))]
    show(args, sizes, lambda result: size_text(result, scenario, closing))
