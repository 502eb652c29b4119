"""Running a .dss file without letting it act on the machine.

OpenDSS never sees the user's text or folders. Each line is split into words, its abbreviations
are spelled out, and what `rules` allows is written afresh as a command. Redirects are followed
here, and the data files that a command names are copied to the engine's own folder.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from simulator.errors import InputError, suggest
from simulator.files.text import MAX_TEXT_BYTES, read_bytes
from simulator.grid.readers.opendss import rules
from simulator.grid.readers.opendss.engine import Engine, as_input_error, elements, vocabulary
from simulator.grid.readers.opendss.shape_files import ShapeSize, check_shape_file
from simulator.grid.readers.opendss.syntax import (
    Word,
    array_file,
    expanded,
    find,
    lines,
    script_text,
    spelled_out,
    words,
)

_MOST_LINES, _MOST_DEPTH = 2_000_000, 30
_CONTROL_ITERATIONS = 100
_MOST_COUNTS = {"npts": 50e6, "maxiterations": 10_000, "maxcontroliter": 10_000}


@dataclass
class Session:
    engine: Engine
    scratch: Path
    encoding: str | None
    folder: Path  # to which paths are relative
    commands: list[str] = field(default_factory=list)  # all that OpenDSS was given
    copies: set[str] = field(default_factory=set)  # the names of the data files in `scratch`
    files: dict[Path, str] = field(default_factory=dict)  # each input, and the name of any copy
    skipped: dict[str, None] = field(default_factory=dict)
    rated: set[str] = field(default_factory=set)  # the objects whose rating the script states
    coordinates: list[str] = field(default_factory=list)  # commands, for when all buses exist
    protection: list[str] = field(default_factory=list)  # fuses, relays and reclosers
    shape_sizes: dict[str, ShapeSize] = field(default_factory=lambda: defaultdict(ShapeSize))
    warnings: list[str] = field(default_factory=list)
    variables: dict[str, Word] = field(default_factory=dict)
    active: str = ""  # the object that ~ goes on with
    mode: str = ""  # the last of daily, yearly and dutycycle that was set, perhaps cut short
    place: str = ""
    lines_left: int = _MOST_LINES

    def send(self, command: str) -> None:
        with as_input_error(self.place):
            self.engine.Text.Command = command
        self.commands.append(command)

    def solve(self, command: str = "solve") -> None:
        """Solve with time for the controls to settle, and with no fuse or relay that could trip."""
        if self.engine.NumCircuits:
            for name in [name for name, _ in elements(self.engine, *rules.PROTECTION)]:
                self.send(f'disable "{name}"')
            if self.engine.ActiveCircuit.Solution.MaxControlIterations < _CONTROL_ITERATIONS:
                self.send(f"set maxcontroliter={_CONTROL_ITERATIONS}")
        self.send(command)

    def run(self, path: Path, within: tuple[Path, ...] = ()) -> None:
        if path.resolve() in within or len(within) > _MOST_DEPTH:
            raise InputError(f"{self.place}: {path.name} redirects to itself. Remove the loop.")
        self.files.setdefault(path, "")
        self.folder = path.parent
        for number, line in lines(script_text(path, self.encoding)):
            self.place = f"{path}, line {number}"
            self.lines_left -= 1
            try:
                if self.lines_left < 0:
                    raise InputError(f"the script runs past {_MOST_LINES:,} lines. Shorten it.")
                redirect = self._line(words(line))
            except InputError as error:
                cause = str(error).removeprefix(f"{self.place}: ")
                raise InputError(f"{self.place}: {cause}") from None
            if redirect:
                command, target = redirect
                folder = self.folder
                self.run(target, (*within, path.resolve()))
                self.folder = target.parent if command == "compile" else folder

    def copy(self, written: str, binary: bool = False) -> str:
        """The name of a private copy of a data file."""
        path = self._locate(written)
        if not self.files.get(path):
            name = self.files[path] = f"data{len(self.copies)}"
            self.copies.add(name)
            (self.scratch / name).write_bytes(
                read_bytes(path, MAX_TEXT_BYTES)
                if binary
                else script_text(path, self.encoding).rstrip().encode() + b"\n"
            )
        return self.files[path]

    def files_read(self, commands: Iterable[str]) -> dict[str, bytes]:
        """The copies of data files that these commands name."""
        named = {word for command in commands for word in re.findall(r"\bdata\d+", command)}
        return {name: (self.scratch / name).read_bytes() for name in named & self.copies}

    def _line(self, said: list[Word]) -> tuple[str, Path] | None:
        """Carry out one line, unless it names another script to run."""
        if not said:
            return None
        first, *rest = (expanded(word, self.variables) for word in said)
        if first.name:  # line.a.length=2
            target, _, name = first.name.rpartition(".")
            self._edit("edit", target or self.active, [replace(first, name=name), *rest])
            return None
        command = spelled_out(first.value, vocabulary()["command"], "command")
        argument = rest[0].value if rest else ""
        if command in ("redirect", "compile"):
            return command, self._locate(argument, f"{argument}.dss")
        if command in ("new", "edit", "batchedit"):
            if rest and not "object".startswith(rest[0].name):
                raise InputError(f"{command} needs an object first, such as Line.a. Add one.")
            self._edit(command, argument, rest[1:])
        elif command in ("more", "m", "~"):
            self._edit("edit", self.active, rest)
        elif command == "select":
            self.active = argument
        elif command == "?":
            self.active = argument.rpartition(".")[0]
        elif command in ("set", "solve"):
            self._set(rest)
            if command == "solve":
                self.solve()
        elif command in ("clear", "clearall"):
            self.send("clear")
            self.rated, self.coordinates, self.protection, self.mode = set(), [], [], ""
            self.shape_sizes.clear()
        elif command == "var":
            for word in said[1:]:  # a sum is kept as written, and worked out where it is used
                if word.name.startswith("@"):
                    self.variables[word.name] = expanded(word, self.variables, inside=False)
        elif command == "cd":
            self.folder = find(self.folder, argument) or self.folder
        elif command in ("buscoords", "latlongcoords"):
            self.coordinates.append(f"{command} {self.copy(argument)}")
        elif command in rules.PLAIN_COMMANDS:
            named = (f"{w.name}={w.written()}" if w.name.isalnum() else w.written() for w in rest)
            send = self.solve if command == "allocateloads" else self.send
            send(" ".join([command, *named]))
            if command in ("open", "close", "enable", "disable"):
                self.active = self._engines_active()
        elif command in rules.SKIPPED_COMMANDS:
            self.skipped[command] = None
        else:
            raise InputError(
                f"the OpenDSS command {command} is not supported. Run the script in OpenDSS, "
                "write the result with Save Circuit, and give that master file."
            )
        return None

    def _set(self, said: list[Word]) -> None:
        for word in _named(said, "option", "option"):
            if word.name == "controlmode":  # a snapshot has no time in which a delay could end
                off = word.value.lower().startswith("o")
                self.send("set controlmode=off" if off else "set controlmode=static")
            elif word.name in rules.OPTIONS:
                self.send(f"set {self._assignment(word)}")
            elif word.name == "mode":  # any change of mode puts switches back to normal
                self.send("set mode=snapshot")
                if word.value.lower().startswith(("da", "y", "du")):
                    self.mode = word.value.lower()
            elif word.name == "datapath":
                self.folder = find(self.folder, word.value) or self.folder
            elif word.name in ("object", "element"):
                self.active = word.value
            elif word.name in ("class", "type"):
                self.active = f"{word.value}."
            elif word.value[:1].lower() in rules.FIXED_OPTIONS.get(word.name, word.value.lower()):
                self.skipped[f"set {word.name}"] = None
            else:
                raise InputError(f"Set {word.name}={word.value} is not supported. Remove it.")

    def _edit(self, command: str, target: str, said: list[Word]) -> None:
        kind, dot, name = target.partition(".")
        if not dot:
            kind, name = self.active.partition(".")[0], kind
        # BatchEdit's name is a pattern, in which \D is not \d.
        kind, name = kind.lower(), name if command == "batchedit" else name.lower()
        if not (kind and name) or '"' in name:
            raise InputError(f"{target!r} names no OpenDSS object. Write one such as Line.a.")
        target = f"{kind}.{name}"
        if kind == "circuit" and command != "new":
            self.skipped["edit circuit, as in OpenDSS; edit Vsource.source"] = None
            return
        if kind == "circuit":
            kind, name = "vsource", "source"
        self.active = f"{kind}.{name}"
        if kind in rules.SKIPPED_CLASSES:
            self.skipped[f"{kind}s"] = None
            return
        if kind not in rules.CLASSES:
            raise InputError(
                f"OpenDSS objects of the class {kind[:40]!r} are not supported."
                f"{suggest(kind, rules.CLASSES)} Remove this one, or model it as a load."
            )
        kept = []
        for word in _named(said, kind, f"{kind} property"):
            if rules.LIBRARY.fullmatch(word.name):
                if word.value.lower() not in ("", "none"):
                    raise InputError(
                        f"{word.name} would load a library, which is never done. Remove it, and "
                        "use one of OpenDSS's built-in models."
                    )
            elif rules.SKIPPED_PROPERTY.fullmatch(word.name) or (
                word.name == "action" and not rules.harmless_action(kind, word.value)
            ):
                self.skipped[f"{kind} {word.name}"] = None
            else:
                kept.append(self._assignment(word))
                if kind in rules.SHAPES:
                    self._check_shape(word)
                if word.name in ("normamps", "normhkva") or (
                    word.name in ("like", "linecode", "xfmrcode")
                    and f"{word.name.replace('like', kind)}.{word.value.lower()}" in self.rated
                ):
                    self.rated.add(self.active)
        if kind in rules.PROTECTION:  # its stated state still applies, but it never trips
            kept.append("enabled=no")
            if command == "new":
                self.protection.append(target)
        self.send(" ".join([command, f'"{target}"', *kept]))
        if command == "batchedit":
            self.active = self._engines_active()
        elif command == "edit" and self._engines_active() != target:
            self.skipped[f"the edit of {target}, which does not exist"] = None

    def _engines_active(self) -> str:
        with as_input_error(self.place):
            return str(self.engine.ActiveCircuit.ActiveDSSElement.Name).lower()

    def _assignment(self, word: Word) -> str:
        if word.name.endswith("file"):
            return f"{word.name}={self.copy(word.value, binary='csv' not in word.name)}"
        if word.value.isdecimal() and float(word.value) > _MOST_COUNTS.get(word.name, 1e300):
            raise InputError(f"{word.name} is {word.value[:20]}, which is too many. Lower it.")
        if "=" in word.value:  # mult=(file=a.csv, col=2)
            form, file, options = array_file(word, self.variables)
            columns = [f"{option.name}={option.value}" for option in options]
            copy = self.copy(file, binary=form != "file")
            return f"{word.name}=({form}={' '.join([copy, *columns])})"
        return f"{word.name}={word.written()}"

    def _check_shape(self, word: Word) -> None:
        """Check the text file, if any, from which this word gives the active shape its values."""
        size = self.shape_sizes[self.active] = self.shape_sizes[self.active].after(word)
        if word.name.endswith("csvfile"):
            file, columns = word.value, size.csv_columns(word.name)
        elif "=" in word.value:
            form, file, options = array_file(word, self.variables)
            if form != "file":
                return
            columns = size.array_columns(options)
        else:
            return
        text = (self.scratch / self.copy(file)).read_text(encoding="utf-8")
        self.warnings += check_shape_file(self._locate(file), text, columns)

    def _locate(self, *spellings: str) -> Path:
        for written in spellings:
            if (path := find(self.folder, written)) and not path.is_dir():
                return path
        near = suggest(spellings[0], (entry.name for entry in self.folder.glob("*")))
        raise InputError(
            f"there is no file {spellings[0]!r} in {self.folder}.{near or ' Check the path.'}"
        )


def _named(said: list[Word], key: str, what: str) -> Iterator[Word]:
    """Each word under its full name. One with no name sets whatever follows the last."""
    choices, at = vocabulary()[key], -1
    for word in said:
        if not (word.name or word.value):
            return  # as OpenDSS does
        at = choices.index(spelled_out(word.name, choices, what)) if word.name else at + 1
        if at == len(choices):
            raise InputError(f"{word.value[:40]!r} follows the last {what}. Give it a name.")
        yield Word(choices[at], word.value, word.opener)
