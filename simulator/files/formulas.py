"""Keeping users' text from running as a formula in a spreadsheet."""

import re

# Where a spreadsheet would find a formula, whichever separator it splits the line at.
_FORMULA = re.compile(r"(^[\s\"]*|[,;\t\r\n][\s\"]*)(?=[=+\-@])")


def defused(text: str) -> str:
    return _FORMULA.sub(r"\1'", text)
