"""Say what runs guarantee, to whom, and against whom."""

import re
from argparse import ArgumentParser, Namespace

from simulator.cli.shared import add_partial, add_sensor_noise, open_runs, show


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help="several are composed by customer")
    parser.add_argument("--delta", type=float, metavar="D", help="default: the scenario's δ")
    parser.add_argument(
        "--window", metavar="N", help="the worst window of N steps, or of a time such as 1d"
    )
    parser.add_argument(
        "--observer",
        action="append",
        metavar="O",
        help="a named observer, or sensors such as flow_p:7,voltage:8; may be repeated",
    )
    add_sensor_noise(parser)
    add_partial(parser)


def execute(args: Namespace) -> None:
    from simulator.adversary.observers import OBSERVERS
    from simulator.findings.run_ledger import RunLedger
    from simulator.findings.statement import state
    from simulator.findings.verdict import decide
    from simulator.report.statement_text import statement_document

    window = int(args.window) if re.fullmatch(r"\d{1,30}", str(args.window)) else args.window
    with open_runs(args) as runs:
        books = [RunLedger(run, args.power_noise, args.voltage_noise) for run in runs]
        statement = state(books, args.delta, window, args.observer or tuple(OBSERVERS))
    chose = any(option is not None for option in (args.delta, window, args.observer))
    show(args, statement, lambda _: statement_document(decide(statement), chose))
