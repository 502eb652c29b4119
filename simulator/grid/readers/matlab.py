"""The statements of a MATPOWER case file, interpreted and never executed.

A case is matrices followed by unit conversions. Anything beyond assignments of arithmetic is
refused, since skipping a statement could leave ohms to be read as per unit.
"""

import re
from collections.abc import Iterator

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InputError
from simulator.grid.readers.matlab_expressions import NotUnderstoodError, evaluate, subscripts

_STRING = r"""'[^'\n]*'|"[^"\n]*\""""
_COMMENT = re.compile(rf"({_STRING})|(\.\.\.[^\n]*\n)|[%#][^\n]*")
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_PUNCTUATION = re.compile(rf"{_STRING}|[\[\](){{}};,\n]")
_HEADER = re.compile(r"function\s+\[?\s*(\w+)\s*\]?\s*=\s*[\w.-]+\s*(?:\(\s*\))?")
_COLUMN_NAMES = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(idx_\w+)(?:\(\s*\))?")
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*(\([^=]*\))?\s*=(?!=)\s*(.+)", re.DOTALL)
# Stands for a line end after "...", so that it counts as a line but does not end a row.
_CONTINUED = "\f"


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What MATPOWER's idx_* functions return, in their order.
INDEX = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}


def assignments(text: str, where: str) -> Iterator[tuple[str, Floats | str, bool]]:
    """Each assignment to a field of the case: its name, its new value, and whether it is an edit.

    Numbers are two-dimensional arrays. Strings and cell arrays stay text.
    """
    variables: dict[str, Floats] = {}
    case = "mpc"
    for position, (line, statement) in enumerate(_statements(text, where)):
        if position == 0 and (header := _HEADER.fullmatch(statement)):
            case = header[1]
            continue
        if statement == "return":
            return
        try:
            name, value, edit = _apply(statement, variables)
        except (NotUnderstoodError, RecursionError) as error:
            shown = " ".join(statement[:200].split())
            cause = error if isinstance(error, NotUnderstoodError) else "it is nested too deeply"
            raise InputError(
                f"{where}, line {line}: cannot read `{shown[:60]}{'…' * (len(shown) > 60)}`: "
                f"{cause}. The file is read and never run, so it may hold only matrices and "
                "arithmetic on them. Correct the statement, or write the case out with savecase."
            ) from None
        if name.startswith(f"{case}."):
            yield name.removeprefix(f"{case}."), value, edit


def _apply(statement: str, variables: dict[str, Floats]) -> tuple[str, Floats | str, bool]:
    if statement in ("end", "endfunction") or _define_columns(statement, variables):
        return "", "", False
    if not (match := _ASSIGNMENT.fullmatch(statement)):
        raise NotUnderstoodError("it is not an assignment")
    name, index, source = match.groups()
    if index is None and "." in name and re.fullmatch(rf"{_STRING}|\{{.*\}}", source, re.DOTALL):
        variables.pop(name, None)
        return name, source.strip("'\""), False
    value, edit = evaluate(source, variables), name in variables
    if index is not None:
        if not edit:
            raise NotUnderstoodError(f"{name} has no value yet")
        whole, cells = variables[name].copy(), subscripts(index, variables[name], variables)
        if value.size != 1 and value.shape != whole[cells].shape:
            raise NotUnderstoodError("the two sides differ in size")
        whole[cells] = value
        value = whole
    elif "." not in name and any(known.startswith(f"{name}.") for known in variables):
        raise NotUnderstoodError(f"it replaces the whole of {name}")
    variables[name] = value
    return name, value, edit


def _define_columns(statement: str, variables: dict[str, Floats]) -> bool:
    """Apply `define_constants` or `[PQ, PV, …] = idx_bus`, if the statement is one of them."""
    if statement == "define_constants":
        named = [pair for table in INDEX.values() for pair in table.items()]
    elif (match := _COLUMN_NAMES.fullmatch(statement)) and match[2] in INDEX:
        named = list(zip(re.findall(r"[\w~]+", match[1]), INDEX[match[2]].values(), strict=False))
    else:
        return False
    variables.update({name: np.array([[float(number)]]) for name, number in named})
    return True


def _statements(text: str, where: str) -> Iterator[tuple[int, str]]:
    """Each statement, with no comments, and the line on which it starts."""
    code = _without_blocks(text.replace(_CONTINUED, " ")) + "\n"
    code = _COMMENT.sub(lambda match: match[1] or (_CONTINUED if match[2] else ""), code) + "\n"
    depth, start, line = 0, 0, 1
    for mark in _PUNCTUATION.finditer(code):
        depth += (mark[0] in ("[", "(", "{")) - (mark[0] in ("]", ")", "}"))
        if depth == 0 and mark[0] in (";", ",", "\n"):
            piece = code[start : mark.end()]
            if statement := piece[:-1].replace(_CONTINUED, " ").strip():
                yield line, statement
            start, line = mark.end(), line + piece.count("\n") + piece.count(_CONTINUED)
    if depth:
        raise InputError(
            f"{where}, line {line}: the brackets of the statement that starts here do not pair "
            "up. Close them, or check that the file is whole."
        )


def _without_blocks(text: str) -> str:
    """Blank the block comments, which run from a line `%{` to a line `%}` and may nest."""
    pieces, depth, start = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        piece, start = text[start : mark.end()], mark.end()
        pieces.append("\n" * piece.count("\n") if depth else piece)
        depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    return "".join(pieces) + ("" if depth else text[start:])
