"""Try to break a scenario's privacy claim. Exits with 1 if it breaks."""

from argparse import ArgumentParser, Namespace

from simulator.cli.shared import add_scenario, add_sensor_noise, overrides, show


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument(
        "--observer", metavar="O", help="default: the strongest that the claim covers"
    )
    parser.add_argument(
        "--customer", metavar="C", help="default: the protected one furthest from the substation"
    )
    parser.add_argument("--delta", type=float, metavar="D", help="default: the scenario's δ")
    parser.add_argument(
        "--without-floor", action="store_true", help="audit the claim without its δ floor"
    )
    parser.add_argument(
        "--step", type=int, metavar="N", help="start at this step, with the scenario's loads"
    )
    parser.add_argument(
        "--window",
        metavar="W",
        help="audit W steps, or a time such as 1d (default: one step; with batteries, the run)",
    )
    parser.add_argument(
        "--samples",
        type=int,
        metavar="N",
        help="trials to count (default: enough to come close to the claim)",
    )
    parser.add_argument("--confidence", type=float, default=0.95, metavar="P", help="default 0.95")
    add_sensor_noise(parser)
    parser.add_argument("--seed", type=int, default=0, help="of the audit's trials (default 0)")


def execute(args: Namespace) -> int:
    from simulator.adversary.audits.registry import run_audit
    from simulator.report.audit_text import audit_document

    result = run_audit(
        args.scenario,
        args.observer,
        args.customer,
        overrides=overrides(args),
        delta=args.delta,
        floor=not args.without_floor,
        step=args.step,
        window=args.window,
        samples=args.samples,
        confidence=args.confidence,
        sensor_noise=(args.power_noise, args.voltage_noise),
        seed=args.seed,
    )
    show(args, result, lambda found: audit_document(found, _arguments(args)))
    return int(result.broken)


def _arguments(args: Namespace) -> dict[str, list[str]]:
    """The scenario and the flags that were given, for suggesting the next command."""
    parser = ArgumentParser()
    configure(parser)
    given = {"scenario": [args.scenario]}
    for name, default in vars(parser.parse_args(["scenario"])).items():
        value, flag = getattr(args, name), f"--{name.replace('_', '-')}"
        if name != "scenario" and value != default:
            values = value if isinstance(value, list) else [value]
            given[flag] = [flag] if value is True else [w for v in values for w in (flag, str(v))]
    return given
