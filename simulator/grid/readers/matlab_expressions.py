"""MATLAB's arithmetic on numbers and matrices: the part that case files use, and no more."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

from simulator.arrays import Floats, Ints

_NUMBER = r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"
_TOKEN = re.compile(rf"\[[^\[\]]*\]|{_NUMBER}|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.[*/^]|\S", re.ASCII)
_PLAIN_ROW = re.compile(r"[\d\s.,eE+-]*", re.ASCII)
# In a matrix, "1 - 2" and "1 / 2" are one cell, and "1 -2" is two.
_SPACED_OPERATOR = re.compile(r" ?(\.?[*/^]) ?| ?([+-]) |(\() | (\))")
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    **{"sqrt": np.sqrt, "abs": np.abs, "exp": np.exp, "log": np.log},
    **{"sin": np.sin, "cos": np.cos, "tan": np.tan},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
}
_FILLS = {"zeros": 0.0, "ones": 1.0}
# Of a matrix built from others, which a short file could otherwise double until memory ends.
_MOST_CELLS = 500_000
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


class NotUnderstoodError(Exception):
    """The message completes "cannot read this statement: …"."""


def evaluate(source: str, variables: Mapping[str, Floats]) -> Floats:
    """The value of an expression, as a two-dimensional array."""
    parser = _Parser(source, variables)
    with np.errstate(all="ignore"):
        value = parser.sum()
    parser.expect("")
    return value


def subscripts(source: str, array: Floats, variables: Mapping[str, Floats]) -> tuple[Ints, ...]:
    """The NumPy index for "(rows, columns)" of `array`."""
    parser = _Parser(source, variables)
    with np.errstate(all="ignore"):
        cells = parser.subscripts(array)
    parser.expect("")
    return cells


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

    def unexpected(self) -> NotUnderstoodError:
        token = self.tokens[-1]
        return NotUnderstoodError(f"{token[:20]!r} is not expected" if token else "it stops short")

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
            return self.signed(operand) * (-1 if sign == "-" else 1)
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
            raise NotUnderstoodError(f"{token[:40]} is not a known number, variable or function")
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
            raise NotUnderstoodError(f"{name} takes the number of rows and of columns")
        _check_cells(max(sizes[0], 1) * max(sizes[-1], 1))
        return int(sizes[0]), int(sizes[-1])

    def size(self) -> Floats:
        array, *axis = self.arguments()
        if [value.tolist() for value in axis] not in ([], [[[1]]], [[[2]]]):
            raise NotUnderstoodError("size takes a matrix, and then 1 or 2")
        return np.array([[array.shape[int(axis[0].item()) - 1]] if axis else array.shape], float)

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
            raise NotUnderstoodError("a range must run between two numbers")
        return np.arange(first[0], last[0] + 1)

    def positions(self, size: int) -> Ints:
        numbers = np.array([size]) if self.take("end") else self.sum().ravel()
        if len(numbers) > size or not np.isin(numbers, np.arange(1, size + 1)).all():
            raise NotUnderstoodError(f"a subscript is not a whole number from 1 to {size}")
        return numbers.astype(int) - 1


def _combine(left: Floats, operator: str, right: Floats) -> Floats:
    by_element = {
        "*": left.size == 1 or right.size == 1,
        "/": right.size == 1,
        "^": left.size == right.size == 1,
    }.get(operator, left.size == 1 or right.size == 1 or left.shape == right.shape)
    if not by_element:
        raise NotUnderstoodError(f"{operator} is supported only element by element")
    return _OPERATORS[operator[-1]](left, right)


def _check_cells(cells: float) -> None:
    if cells > _MOST_CELLS:
        raise NotUnderstoodError(f"it builds a matrix of more than {_MOST_CELLS:,} cells")


def _matrix(body: str, variables: Mapping[str, Floats]) -> Floats:
    rows: list[list[float]] = []
    for number, text in enumerate(filter(str.strip, re.split(r"[;\n]", body)), start=1):
        try:
            rows += (block := _rows(text, variables))
            if len(block) > 1 or (block and len(block[0]) > len(text)):
                _check_cells(len(rows) * len(rows[-1]))
        except NotUnderstoodError as error:
            raise NotUnderstoodError(f"in row {number}, {error}") from None
        if rows and len(rows[-1]) != len(rows[0]):
            raise NotUnderstoodError(
                f"row {number} has {len(rows[-1])} cells, and row 1 has {len(rows[0])}"
            )
    return np.array(rows, dtype=float) if rows else np.empty((0, 0))


def _rows(text: str, variables: Mapping[str, Floats]) -> list[list[float]]:
    """One row of a matrix as written, which is several if its cells are themselves matrices."""
    outline = re.sub(r"\([^()]*\)", "", text) if "," in text else ""
    if re.search(r"\d,\d", outline) and re.search(r"\d\s+-?\d", outline):
        raise NotUnderstoodError("a comma seems to be a decimal mark, which must be a point")
    if _PLAIN_ROW.fullmatch(text):
        with suppress(ValueError):  # arithmetic such as 1-2, which the general route reads
            return [[float(cell) for cell in text.replace(",", " ").split()]]
    blocks, size = [], 0
    for cell in _cells(text):
        if (block := evaluate(cell, variables)).size:
            blocks.append(block)
            _check_cells(size := size + block.size)
    if len({len(block) for block in blocks}) > 1:
        raise NotUnderstoodError("the parts that stand side by side differ in height")
    return np.hstack(blocks).tolist() if blocks else []


def _cells(text: str) -> list[str]:
    """Split a row at the spaces and commas that are outside any brackets."""
    joined = _SPACED_OPERATOR.sub(lambda match: match[0].strip(), " ".join(text.split())) + " "
    cells, depth, start = [], 0, 0
    for mark in re.finditer(r"[(), ]", joined):
        depth += (mark[0] == "(") - (mark[0] == ")")
        if depth == 0 and mark[0] in ", ":
            cells.append(joined[start : mark.start()])
            start = mark.end()
    return [cell for cell in (*cells, joined[start:]) if cell]
