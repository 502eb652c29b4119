"""The statements of a MATPOWER case file, interpreted and never executed.

A case is matrices followed by unit conversions. Anything beyond assignments of arithmetic is
refused, since skipping a statement could leave ohms to be read as per unit.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.errors import InputError

_STRING = r"""'[^'\n]*'|"[^"\n]*\""""
_COMMENT = re.compile(rf"({_STRING})|(\.\.\.[^\n]*\n)|[%#][^\n]*")
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_PUNCTUATION = re.compile(rf"{_STRING}|[\[\](){{}};,\n]")
_NESTING = dict.fromkeys("[({", 1) | dict.fromkeys("])}", -1)
_HEADER = re.compile(r"function\s+\[?\s*(\w+)\s*\]?\s*=\s*[\w.-]+\s*(?:\(\s*\))?")
_COLUMN_NAMES = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(idx_\w+)(?:\(\s*\))?")
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*(\([^=]*\))?\s*=(?!=)\s*(.+)", re.DOTALL)
# Stands for a line end after "...", so that it counts as a line but does not end a row.
_CONTINUED = "\f"
_NUMBER = r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"
_TOKEN = re.compile(rf"\[[^\[\]]*\]|{_NUMBER}|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.[*/^]|\S", re.ASCII)
_PLAIN_ROW = re.compile(r"[\d\s.,eE+-]*", re.ASCII)
# In a matrix, "1 - 2" and "1 / 2" are one cell, and "1 -2" is two.
_SPACED_OPERATOR = re.compile(r" ?(\.?[*/^]) ?| ?([+-]) |(\() | (\))")
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan")
} | {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
_FILLS = {"zeros": 0.0, "ones": 1.0}
# Of a matrix built from others, which a short file could otherwise double until memory ends.
_MOST_CELLS = 500_000
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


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


class _NotUnderstoodError(Exception):
    """The message completes "cannot read this statement: …"."""


def assignments(text: str, where: str) -> Iterator[tuple[str, Floats | str, bool]]:
    """Each assignment to a field of the case: its name, its new value, and whether it is an edit.

    Numbers are two-dimensional arrays. Strings and cell arrays stay text. Arithmetic that
    overflows gives infinities, so the caller should silence NumPy's warnings and check the values.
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
        except (_NotUnderstoodError, RecursionError) as error:
            shown = " ".join(statement[:200].split())
            if len(shown) > 60:
                shown = f"{shown[:60]}…"
            cause = error if isinstance(error, _NotUnderstoodError) else "it is nested too deeply"
            raise InputError(
                f"{where}, line {line}: cannot read `{shown}`: "
                f"{cause}. The file is read and never run, so it may hold only matrices and "
                "arithmetic on them. Correct the statement, or write the case out with savecase."
            ) from None
        if name.startswith(f"{case}."):
            yield name.removeprefix(f"{case}."), value, edit


def _apply(statement: str, variables: dict[str, Floats]) -> tuple[str, Floats | str, bool]:
    if statement in ("end", "endfunction") or _define_columns(statement, variables):
        return "", "", False
    if not (match := _ASSIGNMENT.fullmatch(statement)):
        raise _NotUnderstoodError("it is not an assignment")
    name, index, source = match.groups()
    if index is None and "." in name and re.fullmatch(rf"{_STRING}|\{{.*\}}", source, re.DOTALL):
        variables.pop(name, None)
        return name, source.strip("'\""), False
    value, edit = evaluate(source, variables), name in variables
    if index is not None:
        if not edit:
            raise _NotUnderstoodError(f"{name} has no value yet")
        whole, parser = variables[name].copy(), _Parser(index, variables)
        cells = parser.subscripts(whole)
        parser.expect("")
        if value.size != 1 and value.shape != whole[cells].shape:
            raise _NotUnderstoodError("the two sides differ in size")
        whole[cells] = value
        value = whole
    elif "." not in name and any(known.startswith(f"{name}.") for known in variables):
        raise _NotUnderstoodError(f"it replaces the whole of {name}")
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
    code = _without_block_comments(text.replace(_CONTINUED, " ")) + "\n"
    code = _COMMENT.sub(lambda match: match[1] or (_CONTINUED if match[2] else ""), code) + "\n"
    depth, start, line = 0, 0, 1
    for mark in _PUNCTUATION.finditer(code):
        depth += _NESTING.get(mark[0], 0)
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


def _without_block_comments(text: str) -> str:
    """Blank the block comments, which run from a line `%{` to a line `%}` and may nest."""
    pieces, depth, start = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        piece, start = text[start : mark.end()], mark.end()
        pieces.append("\n" * piece.count("\n") if depth else piece)
        depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    return "".join(pieces) + ("" if depth else text[start:])


def evaluate(source: str, variables: Mapping[str, Floats]) -> Floats:
    """The value of an expression, as a two-dimensional array."""
    parser = _Parser(source, variables)
    value = parser.sum()
    parser.expect("")
    return value


class _Parser:
    """Recursive descent with MATLAB's precedence: ^ binds from the left, and before a sign."""

    def __init__(self, source: str, variables: Mapping[str, Floats]) -> None:
        self.tokens: list[str] = ["", *reversed(_TOKEN.findall(source))]
        self.variables = variables

    def take(self, *choices: str) -> str:
        return self.tokens.pop() if self.tokens[-1] in choices else ""

    def expect(self, token: str) -> None:
        if self.tokens[-1] != token:
            raise self.unexpected()
        self.tokens.pop()

    def unexpected(self) -> _NotUnderstoodError:
        token = self.tokens[-1]
        return _NotUnderstoodError(f"{token[:20]!r} is not expected" if token else "it stops short")

    def sum(self) -> Floats:
        value = self.product()
        while operator := self.take("+", "-"):
            value = _combine(value, operator, self.product())
        return value

    def product(self) -> Floats:
        value = self.signed(self.power)
        while operator := self.take("*", "/", ".*", "./"):
            value = _combine(value, operator, self.signed(self.power))
        return value

    def signed(self, operand: Callable[[], Floats]) -> Floats:
        if sign := self.take("+", "-"):
            return -self.signed(operand) if sign == "-" else self.signed(operand)
        return operand()

    def power(self) -> Floats:
        value = self.atom()
        while operator := self.take("^", ".^"):
            value = _combine(value, operator, self.signed(self.atom))
        return value

    def bracketed(self) -> Floats:
        self.expect("(")
        value = self.sum()
        self.expect(")")
        return value

    def atom(self) -> Floats:
        token = self.tokens[-1]
        if token == "(":
            return self.bracketed()
        if token.startswith("[") and token.endswith("]"):
            return _matrix(self.tokens.pop()[1:-1], self.variables)
        if re.fullmatch(_NUMBER, token, re.ASCII):
            return np.array([[float(self.tokens.pop().lower().replace("d", "e"))]])
        if token in self.variables:
            value = self.variables[self.tokens.pop()]
            return value[self.subscripts(value)] if self.tokens[-1] == "(" else value
        if token in _CONSTANTS:
            return np.array([[_CONSTANTS[self.tokens.pop()]]])
        if token in _FUNCTIONS:
            return _FUNCTIONS[self.tokens.pop()](self.bracketed())
        if token in _FILLS:
            return np.full(self.shape(), _FILLS[token])
        if self.take("size"):
            return self.size()
        if token[:1].isalpha():
            raise _NotUnderstoodError(f"{token[:40]} is not a known number, variable or function")
        raise self.unexpected()

    def arguments(self) -> list[Floats]:
        self.expect("(")
        values = [self.sum()]
        while self.take(","):
            values.append(self.sum())
        self.expect(")")
        return values

    def shape(self) -> tuple[int, int]:
        """The rows and columns that a call of zeros or ones asks for."""
        name = self.tokens.pop()
        sizes = np.concatenate([value.ravel() for value in self.arguments()])
        if len(sizes) not in (1, 2) or not ((sizes >= 0) & (sizes % 1 == 0)).all():
            raise _NotUnderstoodError(f"{name} takes the number of rows and of columns")
        _check_cells(max(sizes[0], 1) * max(sizes[-1], 1))
        return int(sizes[0]), int(sizes[-1])

    def size(self) -> Floats:
        array, *axis = self.arguments()
        if [value.tolist() for value in axis] not in ([], [[[1]]], [[[2]]]):
            raise _NotUnderstoodError("size takes a matrix, and then 1 or 2")
        sizes = [array.shape[int(axis[0].item()) - 1]] if axis else array.shape
        return np.array([sizes], float)

    def subscripts(self, array: Floats) -> tuple[Ints, ...]:
        self.expect("(")
        rows = self.subscript(array.shape[0])
        self.expect(",")
        columns = self.subscript(array.shape[1])
        self.expect(")")
        return np.ix_(rows, columns)

    def subscript(self, size: int) -> Ints:
        if self.take(":"):
            return np.arange(size)
        first = self.positions(size)
        if not self.take(":"):
            return first
        last = self.positions(size)
        if first.size != 1 or last.size != 1:
            raise _NotUnderstoodError("a range must run between two numbers")
        return np.arange(first[0], last[0] + 1)

    def positions(self, size: int) -> Ints:
        numbers = np.array([size]) if self.take("end") else self.sum().ravel()
        if len(numbers) > size or not np.isin(numbers, np.arange(1, size + 1)).all():
            raise _NotUnderstoodError(f"a subscript is not a whole number from 1 to {size}")
        return numbers.astype(int) - 1


def _combine(left: Floats, operator: str, right: Floats) -> Floats:
    by_element = {
        "*": left.size == 1 or right.size == 1,
        "/": right.size == 1,
        "^": left.size == right.size == 1,
    }.get(operator, left.size == 1 or right.size == 1 or left.shape == right.shape)
    if not by_element:
        raise _NotUnderstoodError(f"{operator} is supported only element by element")
    return _OPERATORS[operator[-1]](left, right)


def _check_cells(cells: float) -> None:
    if cells > _MOST_CELLS:
        raise _NotUnderstoodError(f"it builds a matrix of more than {_MOST_CELLS:,} cells")


def _matrix(body: str, variables: Mapping[str, Floats]) -> Floats:
    rows: list[list[float]] = []
    for number, text in enumerate(filter(str.strip, re.split(r"[;\n]", body)), start=1):
        try:
            part = _rows(text, variables)
            rows += part
            if len(part) > 1 or (part and len(part[0]) > len(text)):
                _check_cells(len(rows) * len(rows[-1]))
        except _NotUnderstoodError as error:
            raise _NotUnderstoodError(f"in row {number}, {error}") from None
        if rows and len(rows[-1]) != len(rows[0]):
            raise _NotUnderstoodError(
                f"row {number} has {len(rows[-1])} cells, and row 1 has {len(rows[0])}"
            )
    return np.array(rows, dtype=float) if rows else np.empty((0, 0))


def _rows(text: str, variables: Mapping[str, Floats]) -> list[list[float]]:
    """One row of a matrix as written, which is several if its cells are themselves matrices."""
    outline = re.sub(r"\([^()]*\)", "", text) if "," in text else ""
    if re.search(r"\d,\d", outline) and re.search(r"\d\s+-?\d", outline):
        raise _NotUnderstoodError("a comma seems to be a decimal mark, which must be a point")
    if _PLAIN_ROW.fullmatch(text):
        with suppress(ValueError):  # arithmetic such as 1-2, which the general route reads
            return [[float(cell) for cell in text.replace(",", " ").split()]]
    parts, size = [], 0
    for cell in _cells(text):
        if (part := evaluate(cell, variables)).size:
            parts.append(part)
            size += part.size
            _check_cells(size)
    if len({len(part) for part in parts}) > 1:
        raise _NotUnderstoodError("the parts that stand side by side differ in height")
    return np.hstack(parts).tolist() if parts else []


def _cells(text: str) -> list[str]:
    """Split a row at the spaces and commas that are outside any brackets."""
    joined = _SPACED_OPERATOR.sub(lambda match: match[0].strip(), " ".join(text.split())) + " "
    cells, depth, start = [], 0, 0
    for mark in re.finditer(r"[(), ]", joined):
        depth += _NESTING.get(mark[0], 0)
        if depth == 0 and mark[0] in ", ":
            cells.append(joined[start : mark.start()])
            start = mark.end()
    return [cell for cell in (*cells, joined[start:]) if cell]
