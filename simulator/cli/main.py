"""The `dpopf` command: find the subcommand, and turn failures into messages and exit codes."""

import argparse
import atexit
import gc
import importlib
import io
import logging
import os
import pkgutil
import sys
import textwrap
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

from simulator._version import __version__
from simulator.cli import commands
from simulator.errors import DpopfError, InputError, on_command_line
from simulator.report.words import printable

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
WIDTH = 80

# The order of `--help`. A command that is not listed here comes last.
TASKS = {
    "Set up a study": ("scenarios", "check", "solve", "budget", "size"),
    "Simulate": ("run", "compare", "sweep"),
    "Read a run": ("privacy", "bills", "report", "export"),
    "Test the claims": ("attack", "audit", "reproduce"),
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dpopf",
        usage="dpopf COMMAND [options]",
        epilog="Start with `dpopf run year`. `dpopf COMMAND --help` gives a command's options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dpopf {__version__}")
    subparsers = parser.add_subparsers(
        prog="dpopf", metavar="COMMAND", required=True, help=argparse.SUPPRESS
    )
    summaries = {}
    for found in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{found.name}")
        about = module.__doc__ or ""
        summaries[found.name] = about.partition("\n")[0]
        subparser = subparsers.add_parser(
            found.name,
            description=about,
            formatter_class=partial(argparse.HelpFormatter, width=WIDTH),
            allow_abbrev=False,
        )
        module.configure(subparser)
        subparser.add_argument("--details", action="store_true", help="add the full figures")
        subparser.add_argument("--json", action="store_true", help="print the result as JSON")
        subparser.set_defaults(command=found.name, execute=module.execute)
    parser.description = _overview(summaries)
    return parser


def _overview(summaries: dict[str, str]) -> str:
    listed = {name for names in TASKS.values() for name in names}
    lines = ["Simulate what a distribution grid gives away about its customers over time."]
    for task, names in {**TASKS, "More": sorted(summaries.keys() - listed)}.items():
        entries = [
            textwrap.fill(
                summaries[name], WIDTH, initial_indent=f"  {name:<11}", subsequent_indent=" " * 13
            )
            for name in names
            if name in summaries
        ]
        if entries:
            lines += ["", f"{task}:", *entries]
    return "\n".join(lines)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default that of `sys.argv`, and return its exit code."""
    if arguments is None:
        # The process is ours. Its imports make many lasting objects, which need no collecting.
        gc.set_threshold(1_000_000, 20, 100)
        atexit.register(gc.freeze)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle ones spin on the second core
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # for consoles with no Greek
    args = None
    handler, logger = _Warnings(), logging.getLogger("simulator")
    logger.addHandler(handler)
    caller = on_command_line.set(True)
    try:
        args = build_parser().parse_args(arguments)
        from simulator.progress import waiting  # only now, so that --help is quick

        with ExitStack() as args.waiting:  # `show` ends it
            args.waiting.enter_context(waiting(f"dpopf {args.command}"))
            code = args.execute(args) or 0
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except KeyboardInterrupt:
        return _fail(f"interrupted. {getattr(args, 'after_interrupt', '')}", INTERRUPTED)
    except DpopfError as error:
        return _fail(str(error), BAD_INPUT if isinstance(error, InputError) else FAILED)
    except OSError as error:
        return _fail(f"{error.filename or 'a file'}: {error.strerror or error}.", BAD_INPUT)
    except MemoryError:
        return _fail("out of memory. Lower run.checkpoint_steps, or use less data.", FAILED)
    finally:
        logger.removeHandler(handler)
        on_command_line.reset(caller)


def _fail(message: str, code: int) -> int:
    _complain("error", message)
    return code


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _complain("warning", record.getMessage())


def _complain(label: str, message: str) -> None:
    """A terminal gets 80 columns. A log gets whole lines, so that a search finds a phrase."""
    lines = [printable(line) for line in f"{label}: {message}".rstrip().split("\n")]
    if sys.stderr.isatty():
        from simulator.progress import print_over
        from simulator.report.terminal import wrap

        print_over("\n".join("\n  ".join(wrap(line, WIDTH - 2)) for line in lines), WIDTH)
    else:
        print(*lines, sep="\n", file=sys.stderr)
