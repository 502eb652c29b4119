"""The arguments and the output that commands have in common."""

import json
import math
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from simulator.accounting.run import Run
    from simulator.report.document import Document, Next

Result = TypeVar("Result")


def add_scenario(parser: ArgumentParser, default: str | None = None) -> None:
    about, optional = "a .toml file, or a bundled name", None
    if default:
        about, optional = f"{about} (default {default})", "?"
    parser.add_argument("scenario", metavar="SCENARIO", nargs=optional, default=default, help=about)
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a scenario key, as in privacy.epsilon=0.5; may be repeated",
    )


def overrides(args: Namespace) -> dict[str, Any]:
    from simulator.scenario.document import parse_overrides

    return parse_overrides(args.set)


def same_scenario(args: Namespace, why: str, name: str) -> "Next":
    """The next step: another command on this scenario, with the same overrides."""
    from simulator.report.document import Next
    from simulator.report.words import command

    settings = (word for setting in args.set for word in ("--set", setting))
    return Next(why, command(name, args.scenario, *settings))


def add_partial(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--partial", action="store_true", help="read the steps that an unfinished run has saved"
    )


@contextmanager
def open_runs(args: Namespace) -> Iterator[list["Run"]]:
    from simulator.accounting.run import open_run

    with ExitStack() as stack:
        yield [stack.enter_context(open_run(path, partial=args.partial)) for path in args.runs]


def add_sensor_noise(parser: ArgumentParser) -> None:
    for name, unit in (("power", "MW"), ("voltage", "PU")):
        parser.add_argument(
            f"--{name}-noise",
            type=float,
            default=0.0,
            metavar=unit,
            help=f"standard deviation of the observer's {name} sensors (default 0)",
        )


def show(args: Namespace, result: Result, describe: Callable[[Result], "Document"]) -> None:
    """Print a result as JSON or as a document. A typed result gives its JSON by `as_dict()`."""
    args.waiting.close()
    if args.json:
        print(json.dumps(_for_json(result), indent=2, allow_nan=False))
    else:
        from simulator.report.terminal import print_document

        print_document(describe(result), args.details)


def _for_json(value: Any) -> Any:
    """JSON has no infinity or NaN: they become "inf" and null."""
    if hasattr(value, "as_dict"):
        value = value.as_dict()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
