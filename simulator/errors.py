"""The errors that users meet, and the helpers that word them."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class DpopfError(Exception):
    """A failure with a message for the user. The command prints it without a traceback."""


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
    return f"{count:,} {noun}{'s' * (count != 1)}"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f'Install the {extra!r} extra: in the dpopf checkout, pip install ".[{extra}]".'
        ) from None
