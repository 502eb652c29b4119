"""Work out how long a budget lasts and what a horizon needs, without simulating."""

from argparse import ArgumentParser, Namespace

from simulator.cli.shared import add_scenario, overrides, show


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    default = "; default: the scenario's cap, or else its own"
    parser.add_argument("--epsilon", type=float, metavar="E", help=f"the budget's ε{default}")
    parser.add_argument("--delta", type=float, metavar="D", help=f"the budget's δ{default}")
    parser.add_argument(
        "--horizon", metavar="N", help="steps, or a time such as 1y; default: the window or the run"
    )


def execute(args: Namespace) -> None:
    from simulator.report.budget_text import budget_text
    from simulator.studies.budget import budget

    answer = budget(
        args.scenario,
        epsilon=args.epsilon,
        delta=args.delta,
        horizon=args.horizon,
        overrides=overrides(args),
    )
    show(args, answer, budget_text)
