"""Validate a scenario, and show how its inputs were read."""

from argparse import Namespace

from simulator.cli.shared import add_scenario, overrides, same_scenario, show

configure = add_scenario


def execute(args: Namespace) -> None:
    from simulator.report.scenario_text import inputs_document
    from simulator.studies.check import check_scenario

    found = check_scenario(args.scenario, overrides(args))
    show(args, found, lambda _: inputs_document(found, [same_scenario(args, "Simulate it", "run")]))
