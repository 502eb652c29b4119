"""Infer a customer's load from what an observer sees, and score the result."""

from argparse import ArgumentParser, Namespace

from simulator.cli.shared import add_partial, add_sensor_noise, show


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN")
    parser.add_argument(
        "--observer",
        required=True,
        metavar="O",
        help="a named observer such as own-meter or prices, or sensors such as flow_p:7,voltage:8",
    )
    parser.add_argument("--customer", required=True, metavar="C", help="the node to attack")
    parser.add_argument(
        "--attack",
        action="append",
        metavar="NAME",
        help="appliances, absence, reconstruction, periodicity, events or distinguishing; may be "
        "repeated (default all that the run allows)",
    )
    parser.add_argument(
        "--appliance", action="append", metavar="NAME", help="look only for this; may be repeated"
    )
    parser.add_argument(
        "--others-known", action="store_true", help="give the attacker all other customers' loads"
    )
    parser.add_argument("--ac", action="store_true", help="read the run's AC flows and voltages")
    add_sensor_noise(parser)
    parser.add_argument("--seed", type=int, default=0, help="of the sensor noise (default 0)")
    add_partial(parser)


def execute(args: Namespace) -> None:
    from simulator.accounting.run import open_run
    from simulator.adversary import attack
    from simulator.report.attack_text import attack_document

    with open_run(args.run, partial=args.partial) as run:
        result = attack(
            run,
            args.observer,
            args.customer,
            args.attack,
            others_known=args.others_known,
            power_noise=args.power_noise,
            voltage_noise=args.voltage_noise,
            ac=args.ac,
            seed=args.seed,
            appliances=args.appliance,
        )
    show(args, result.scores, attack_document)
