"""Set the mechanisms side by side: proofs, attacks, hardware and bills.

Runs a scenario with no protection, with the paper's mechanism, masked, and under each battery rule,
all on the same loads. Writes the table as Markdown, and a picture of one day.
"""

from argparse import ArgumentParser, Namespace

from simulator.cli.shared import add_scenario, overrides, show


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser, default="street")
    add = parser.add_argument
    add(
        "--mechanism",
        action="append",
        default=[],
        metavar="KIND",
        help="compare only this kind with no protection; may be repeated",
    )
    add("--customer", metavar="C", help="who is attacked (default: the one of median energy)")
    add(
        "--appliance",
        action="append",
        default=[],
        metavar="NAME",
        help="what the attacker looks for (default: the first two); may be repeated",
    )
    add("-o", "--output", metavar="FOLDER", help="default: outputs/compare-NAME")
    add("--force", action="store_true", help="replace an earlier table and picture")


def execute(args: Namespace) -> None:
    from simulator.report.compare_text import compare_document
    from simulator.studies.compare.job import comparison

    result = comparison(
        args.scenario,
        args.output,
        overrides=overrides(args),
        mechanisms=args.mechanism,
        customer=args.customer,
        appliances=args.appliance,
        force=args.force,
    )
    show(args, result, compare_document)
