"""The `dpopf` command: find the subcommand, and turn failures into messages and exit codes."""

import argparse
import importlib
import io
import logging
import os
import pkgutil
import sys
from collections.abc import Sequence

from simulator._version import __version__
from simulator.cli import commands
from simulator.errors import DpopfError, InputError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dpopf",
        description="Simulate differentially private optimal power flow over time.",
        epilog="Start with `dpopf run year`.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dpopf {__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{found.name}")
        about = module.__doc__ or ""
        subparser = subparsers.add_parser(
            found.name, help=about.partition("\n")[0], description=about, allow_abbrev=False
        )
        module.configure(subparser)
        subparser.add_argument("--json", action="store_true", help="print the result as JSON")
        subparser.set_defaults(execute=module.execute)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # for consoles with no Greek
    args = None
    handler, logger = logging.StreamHandler(), logging.getLogger("simulator")
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    logger.addHandler(handler)
    try:
        args = build_parser().parse_args(arguments)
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


def _fail(message: str, code: int) -> int:
    print(f"error: {message}".rstrip(), file=sys.stderr)
    return code
