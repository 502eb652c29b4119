"""Run a grid of settings, and set privacy against cost."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from simulator.cli.shared import add_scenario, overrides, show


def configure(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add = parser.add_argument
    add(
        "--vary",
        action="append",
        default=[],
        metavar="KEY=A,B",
        help="the values of a scenario key, as in privacy.epsilon=0.5,1; may be repeated",
    )
    add("--replicates", type=int, metavar="N", help="runs of each setting, with the same loads")
    add("--seeds", metavar="A,B", help="instead, run each setting with each of these seeds")
    add("-o", "--output", required=True, metavar="FOLDER", help="a rerun skips finished points")
    add("--observer", default="own-flow", metavar="O", help="who attacks (default own-flow)")
    add("--customer", metavar="C", help="who is attacked (default: the largest protected load)")
    add("--window", metavar="N", help="state privacy over any N steps, or a time such as 1d")
    add("--workers", type=int, metavar="N", help="local processes (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="use this Dask cluster instead")
    parser.set_defaults(after_interrupt="Finished points are kept; run it again to do the rest.")


def execute(args: Namespace) -> int:
    from simulator.studies.sweep.grid import parse_values, parse_vary
    from simulator.studies.sweep.job import sweep
    from simulator.studies.sweep.table import PLOT, TABLE, records
    from simulator.studies.sweep.text import sweep_document

    folder = Path(args.output)
    frame = sweep(
        args.scenario,
        folder,
        vary=parse_vary(args.vary),
        replicates=args.replicates,
        seeds=None if args.seeds is None else parse_values("--seeds", args.seeds),
        overrides=overrides(args),
        observer=args.observer,
        customer=args.customer,
        window=args.window,
        workers=args.workers,
        scheduler=args.scheduler,
    )
    result = {"table": str(folder / TABLE), "plot": str(folder / PLOT), "points": records(frame)}
    show(args, result, lambda _: sweep_document(frame, folder))
    return int((frame["status"] == "failed").any())
