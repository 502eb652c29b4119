"""The errors that users meet, and the helpers that word them."""

import difflib
import importlib
from collections.abc import Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from types import ModuleType

on_command_line: ContextVar[bool] = ContextVar("on_command_line", default=False)


class DpopfError(Exception):
    """Any failure that has a message for the user. The command prints it with no traceback."""


class InputError(DpopfError, ValueError):
    """Bad input. The message names the file, the place, the cause and the fix."""


class InfeasibleError(InputError):
    """No dispatch meets the limits. The message names the limits or customers at fault."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the choice nearest to `word`, or "" if none is near."""
    folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word.strip().casefold(), folded, n=1)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    items = [str(name) for name in names]
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


@dataclass(frozen=True)
class Option:
    """An option that a message names as its caller would type it, in a command or in Python."""

    flag: str
    in_python: str

    def __str__(self) -> str:
        return self.flag if on_command_line.get() else self.in_python


FORCE, RESUME = Option("--force", "force=True"), Option("--resume", "resume=True")
OUTPUT, PARTIAL = Option("-o", "`output`"), Option("--partial", "partial=True")


def function_name(function: object) -> str:
    """What to call a user's function, or their callable object, in a message."""
    return str(getattr(function, "__qualname__", type(function).__qualname__))


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f'Install the {extra!r} extra: in the dpopf checkout, pip install ".[{extra}]".'
        ) from None
