"""Write an observer's readings, or a run's tables, to a file."""

from argparse import ArgumentParser, Namespace
from typing import Any

from simulator.cli.shared import add_partial, add_sensor_noise, show
from simulator.errors import listing, plural
from simulator.report.document import Document, Figures


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN")
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="ends in .h5, .csv or .parquet"
    )
    parser.add_argument(
        "--observer", metavar="O", help="a named observer, or sensors such as flow_p:7,voltage:8"
    )
    parser.add_argument("--customer", metavar="C", help="whom an own-… observer watches")
    parser.add_argument(
        "--table",
        action="append",
        default=[],
        metavar="NAME",
        help="instead, a series or group of the run file, or all; may be repeated; holds secrets",
    )
    parser.add_argument("--ac", action="store_true", help="read the run's AC flows and voltages")
    add_sensor_noise(parser)
    parser.add_argument("--seed", type=int, help="of the sensor noise (default: fresh, not kept)")
    parser.add_argument("--force", action="store_true", help="replace FILE")
    add_partial(parser)


def execute(args: Namespace) -> None:
    from simulator.accounting.run import open_run
    from simulator.adversary import export

    with open_run(args.run, partial=args.partial) as run:
        result = export(
            run,
            args.output,
            args.observer,
            args.customer,
            tables=args.table,
            power_noise=args.power_noise,
            voltage_noise=args.voltage_noise,
            ac=args.ac,
            seed=args.seed,
            force=args.force,
        )
    show(args, result, _document)


def _document(result: dict[str, Any]) -> Document:
    holds = (
        "the times and the observer's readings, and nothing else"
        if result["readings_only"]
        else "the run's own tables: keep it as secret as the run"
    )
    size = f"{plural(result['steps'], 'step')} of {result['columns']:,} series"
    return Document(
        f"Wrote {result['output']}. It holds {holds}.",
        "plain" if result["readings_only"] else "caution",
        figures=[("Size", size)],
        details=[Figures([("Tables", listing(result["tables"], 50))])],
    )
