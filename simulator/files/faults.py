"""Faults in a file that a key of the scenario settles."""

import json

from simulator.errors import InputError


class FixableError(InputError):
    """A fault with `keys` that settle it, so that a reader can go on to find the next."""

    def __init__(self, message: str, **keys: object) -> None:
        super().__init__(message)
        self.keys = keys


class RowError(FixableError):
    """A row that does not belong to the table. It may be the start of another."""

    def __init__(self, message: str) -> None:
        super().__init__(message, bad_rows="skip")


def toml(value: object) -> str:
    """Text, a number or a list as it is typed in a scenario, with any quotes escaped."""
    return json.dumps(value, ensure_ascii=False)
