"""Simulate a scenario and write its run file."""

from argparse import ArgumentParser, Namespace
from functools import partial

from simulator.cli.shared import add_scenario, overrides, same_scenario, show


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="default: outputs/NAME.h5")
    parser.add_argument("--resume", action="store_true", help="carry on from the last checkpoint")
    parser.add_argument("--force", action="store_true", help="replace FILE once the run is whole")
    parser.set_defaults(after_interrupt="Finished checkpoints are kept; add --resume to carry on.")


def execute(args: Namespace) -> None:
    from simulator.engine.runner import run
    from simulator.findings.run_ledger import RunLedger
    from simulator.findings.summary import summary_of
    from simulator.findings.verdict import decide
    from simulator.report.summary_text import summary_document

    with run(
        args.scenario, args.output, overrides=overrides(args), force=args.force, resume=args.resume
    ) as result:
        summary = summary_of(RunLedger(result))
    again = partial(same_scenario, args)
    show(args, summary, lambda _: summary_document(summary, decide(summary.privacy), again))
