"""What a command has to say, before it is laid out. `terminal.py` prints it.

Every string is plain text, so a user's name needs no escaping.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from simulator.findings.values import Tone as Tone

Figure = tuple[str, str]  # a short label, and the words beside it


@dataclass(frozen=True)
class Remark:
    """A figure with a tone, which the page shows."""

    label: str
    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Table:
    """Numbers, and text that starts like one, go to the right. None prints as a dash."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""


@dataclass(frozen=True)
class Figures:
    rows: Sequence[Figure]
    title: str = ""


Block = str | Table | Figures  # a string is a paragraph


@dataclass(frozen=True)
class Next:
    why: str  # as in "See it as a page"
    command: str  # never wrapped, so that it can be copied


@dataclass(frozen=True)
class Document:
    """Printed in the order heading, verdict, figures, body, warnings, details, closing, next."""

    verdict: str
    tone: Tone = "plain"
    heading: str = ""
    figures: Sequence[Figure] = ()
    body: Sequence[Block] = ()
    warnings: Sequence[str] = ()  # each is printed once, however often it is given
    details: Sequence[Block] | Callable[[], Sequence[Block]] = ()  # only with --details
    closing: str = ""  # as in "Wrote outputs/year.h5."
    next: Sequence[Next] = ()
