"""Work out how long a privacy budget lasts, and the largest β that the feeder can hide."""

from argparse import ArgumentParser, Namespace

from simulator.cli.shared import add_scenario, overrides, same_scenario, show


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    default = "; default: the scenario's cap, or else its own"
    parser.add_argument("--epsilon", type=float, metavar="E", help=f"the budget's ε{default}")
    parser.add_argument("--delta", type=float, metavar="D", help=f"the budget's δ{default}")
    parser.add_argument(
        "--horizon", metavar="N", help="steps, or a time such as 1y; default: the window or the run"
    )


def execute(args: Namespace) -> None:
    from simulator.report.budget_text import budget_document
    from simulator.scenario.study import load_study
    from simulator.studies.budget import plan_budget

    study = load_study(args.scenario, overrides(args))
    plan = plan_budget(study, args.epsilon, args.delta, args.horizon)
    then = [same_scenario(args, "Simulate the scenario as it is", "run")]
    show(args, plan, lambda _: budget_document(plan, then))
