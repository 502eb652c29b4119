"""Plan once, at nominal load, and give the cost."""

from argparse import ArgumentParser, Namespace

from simulator.cli.shared import add_scenario, overrides, same_scenario, show


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument(
        "--prices",
        action="store_true",
        help="add nodal prices, and each customer's share of the cost of privacy",
    )


def execute(args: Namespace) -> None:
    from simulator.report.scenario_text import plan_document
    from simulator.scenario.study import load_study
    from simulator.studies.solve import plan_once

    plan = plan_once(load_study(args.scenario, overrides(args)), args.prices)
    then = [same_scenario(args, "For what it protects over time", "run")]
    show(args, plan, lambda _: plan_document(plan, then))
