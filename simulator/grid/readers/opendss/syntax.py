"""The words of an OpenDSS script, and the files that they name."""

import os
import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from simulator.errors import InputError, suggest
from simulator.files.text import MAX_TEXT_BYTES, as_utf8, read_bytes

_CLOSERS = {"(": ")", "[": "]", "{": "}", '"': '"', "'": "'"}
_QUOTED = "|".join(rf"\{opener}[^\{closer}]*\{closer}?" for opener, closer in _CLOSERS.items())
_TOKEN = re.compile(rf"[ \t]*(?:({_QUOTED})|((?:[^ \t,=!/]|/(?!/))*))[ \t]*([,=]?)")
_VARIABLE = re.compile(r"""(?<![^\s,|(\[{"'])@[^\s,|)\]}"']+""")


@dataclass(frozen=True)
class Word:
    """`name=value`, or a value alone. Quotes matter: OpenDSS does sums inside them."""

    name: str
    value: str
    opener: str = ""

    def written(self) -> str:
        """The value, in a form that OpenDSS reads as this one word and no more."""
        opener = self.opener or ("" if self.value else '"')
        return f"{opener}{self.value}{_CLOSERS.get(opener, '')}"


def script_text(path: Path, encoding: str | None) -> str:
    """The text of a script or its data, less stray NUL bytes and no-break spaces."""
    data = read_bytes(path, MAX_TEXT_BYTES)
    body = data.rstrip(b"\0")
    wide = data.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) or 4 * body.count(0) > len(body)
    text = as_utf8(data if wide else body.replace(b"\0", b""), path, encoding).decode()
    return text.replace("\N{NO-BREAK SPACE}", " ")


def lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, less those from one that opens with /* to the next that has */."""
    hidden = False
    for number, line in enumerate(text.split("\n"), start=1):
        hidden = hidden or line.lstrip().startswith("/*")
        if not hidden:
            yield number, line
        hidden = hidden and "*/" not in line


def words(line: str) -> list[Word]:
    found, name, at = [], "", 0
    while (token := _TOKEN.match(line, at)) and any(token.groups()):
        (quoted, value, mark), at, opener = token.groups(), token.end(), ""
        if quoted:
            opener, value = quoted[0], quoted[1:].removesuffix(_CLOSERS[quoted[0]])
        if mark == "=" and not name:
            name = value.lower()
            continue
        found.append(Word(name, value, opener))
        name = ""
    return found


def expanded(word: Word, variables: Mapping[str, Word], inside: bool = True) -> Word:
    """The word with the value of any variable that it is, and of those `inside` its quotes."""

    def lookup(token: str) -> tuple[Word | None, str]:
        """The variable that begins a token, and what follows it, as in @bus.1.2."""
        stem, mark, rest = token.partition("^" if "^" in token else ".")
        return variables.get(stem.lower()), mark + rest

    def value_of(token: re.Match[str]) -> str:
        known, rest = lookup(token[0])
        return known.value + rest if known else token[0]

    if "@" not in word.value:
        return word
    value, opener = word.value, word.opener
    known, rest = lookup(value)
    if known:
        value, opener = known.value + rest, known.opener or opener
    if inside and opener and "=" not in value:
        value = _VARIABLE.sub(value_of, value)
    if _CLOSERS.get(opener, "\n") in value or not (opener or _is_bare(value)):
        raise InputError(f"{word.value[:40]} does not make one word here. Write its value out.")
    return Word(word.name, value, opener)


def array_file(word: Word, variables: Mapping[str, Word]) -> tuple[str, str, list[Word]]:
    """The form, the file's name and the options in a word such as mult=(file=a.csv, col=2)."""
    said = [expanded(inner, variables) for inner in words(word.value)]
    source, *rest = said or [Word("", "")]
    form = spelled_out(source.name, ("file", "sngfile", "dblfile"), "source of an array")
    return form, source.value, [one for one in rest if (one.name + one.value).isalnum()]


def _is_bare(value: str) -> bool:
    token = _TOKEN.match(value)
    return token is not None and token[2] == value


@lru_cache(maxsize=4_096)
def spelled_out(word: str, choices: tuple[str, ...], what: str) -> str:
    """As in OpenDSS, a word stands for itself, or else for the first choice that it begins."""
    word = word.lower()
    found = word if word in choices else next((c for c in choices if c.startswith(word)), "")
    if not (word and found):
        raise InputError(
            f"OpenDSS has no {what} {word[:40]!r}.{suggest(word, choices) or ' Remove it.'}"
        )
    return found


def find(folder: Path, written: str) -> Path | None:
    """A path as Windows would find it. One from another machine is sought by its last parts."""
    path = Path(written.strip().replace("\\", "/"))
    foreign = path.is_absolute() or re.match(r"[A-Za-z]:", written)
    for first in range(len(path.parts) if foreign else 1):
        found = folder
        for part in path.parts[first:]:
            if not os.path.lexists(found / part) and os.path.isdir(found):  # noqa: PTH112
                alike = (e.name for e in found.iterdir() if e.name.casefold() == part.casefold())
                part = min(alike, default=part)
            found /= part
        if os.path.exists(found):  # noqa: PTH110 (Path's raises for a name that is too long)
            return found
    return None
