"""Try to break the privacy claim for one step. Exits with 1 if it breaks."""

from argparse import ArgumentParser, Namespace

from simulator.cli.shared import add_scenario, add_sensor_noise, overrides, show
from simulator.report.audit_text import audit_text


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument(
        "--observer", metavar="O", help="default: everything if masked, otherwise own-flow"
    )
    parser.add_argument(
        "--customer", metavar="C", help="default: the protected one furthest from the substation"
    )
    parser.add_argument("--delta", type=float, metavar="D", help="default: the scenario's δ")
    parser.add_argument(
        "--without-floor", action="store_true", help="audit the claim without its δ floor"
    )
    parser.add_argument(
        "--step", type=int, metavar="N", help="use this step's loads (default: nominal load)"
    )
    parser.add_argument(
        "--samples",
        type=int,
        metavar="N",
        help="releases counted at each load (default: up to 20000)",
    )
    parser.add_argument("--confidence", type=float, default=0.95, metavar="P", help="default 0.95")
    add_sensor_noise(parser)
    parser.add_argument("--seed", type=int, default=0, help="of the audit's draws (default 0)")


def execute(args: Namespace) -> int:
    from simulator.adversary import audit

    result = audit(
        args.scenario,
        args.observer,
        args.customer,
        overrides=overrides(args),
        delta=args.delta,
        floor=not args.without_floor,
        step=args.step,
        samples=args.samples,
        confidence=args.confidence,
        power_noise=args.power_noise,
        voltage_noise=args.voltage_noise,
        seed=args.seed,
    )
    show(args, result, audit_text)
    return int(result["broken"])
