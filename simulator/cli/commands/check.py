"""Validate a scenario, and show how its inputs were read."""

from argparse import Namespace
from typing import Any

from simulator.cli.shared import add_scenario, overrides, show
from simulator.errors import listing
from simulator.report.text import labelled, number

configure = add_scenario


def execute(args: Namespace) -> None:
    from simulator.studies.check import check

    show(args, check(args.scenario, overrides=overrides(args)), _text)


def _text(found: dict[str, Any]) -> str:
    nominal, energy, least, peak = (
        number(found[key], 6)
        for key in ("nominal_load_mw", "energy_mwh", "least_load_mw", "peak_load_mw")
    )
    protected = (f"{name} (β {number(beta)} MW)" for name, beta in found["beta_mw"].items())
    lines = [
        (
            "Feeder",
            f"{found['feeder']}: {found['nodes']:,} nodes, {found['ders']:,} DERs, "
            f"{nominal} MW nominal load",
        ),
        (
            "Time",
            f"{found['steps']:,} steps of {found['step']}, {found['start']} to {found['end']}",
        ),
        ("Load", f"{energy} MWh in all, between {least} and {peak} MW, net of any solar"),
        ("Mechanism", f"{found['mechanism']}, with {found['events']} events"),
        ("Protected", listing(protected, 5) or "nobody"),
    ]
    notes = [note.partition(": ") for note in found["notes"]]
    for kind in ("warning", "read", "assumed", "ignored"):
        lines += [(kind.capitalize(), text) for label, _, text in notes if label == kind]
    return labelled(lines)
