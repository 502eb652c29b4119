import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.cells import cell_len

from simulator.report import words
from simulator.report.document import Document, Next, Table
from simulator.report.terminal import plain_text, print_document, wrap


class Terminal(io.StringIO):
    def isatty(self):
        return True


def everywhere(text):
    return Document(
        text,
        heading=text,
        figures=[("Label", text)],
        body=[Table(["name", text], [[text, 1.5]], text)],
        warnings=[text],
        closing=text,
        next=[Next("Go on", text)],
    )


def test_colour_is_for_terminals_that_allow_it(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    for no_colour, coloured in (("", True), ("1", False)):
        monkeypatch.setenv("NO_COLOR", no_colour)
        print_document(everywhere("word"), file=(screen := Terminal()))
        assert ("\x1b" in screen.getvalue()) == coloured
    assert screen.getvalue() == plain_text(everywhere("word"))


def test_names_are_neither_markup_nor_control_characters():
    text = plain_text(everywhere("[red]:cat:\x1b[2J\n\u202e"))
    assert text.count(r"[red]:cat:\x1b[2J\n\u202e") == 9
    assert "\x1b" not in text


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.text("ab家 ", max_size=20), min_size=1, max_size=12))
def test_any_table_fits_and_loses_nothing(cells):
    text = plain_text(Document("", body=[Table(["h"] * (len(cells) + 1), [["x", *cells]])]))
    assert max(map(cell_len, text.splitlines())) <= 80
    assert sorted(c for c in text if c in "ab家") == sorted("".join(cells).replace(" ", ""))


def test_lines_do_not_break_in_a_path_or_a_quantity():
    path = "/a-long/path" * 9
    assert wrap(f"see {path} now") == ["see", path, "now"]
    assert wrap("ε = 4 customer 7 5 kW", 1) == ["ε = 4", "customer 7", "5 kW"]


def test_details_wait_and_warnings_come_once():
    document = Document("Fine.", warnings=["careful", "careful"], details=lambda: ["the rest"])
    assert plain_text(document) == "Fine.\n\n  ! careful\n"
    assert plain_text(document, details=True).endswith("careful\n\nthe rest\n")


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (words.power(0.002), "2 kW"),
        (words.power(0.99999), "1 MW"),
        (words.power(-29.83), "-29.8 MW"),
        (words.energy(0.0001), "100 Wh"),
        (words.energy(0), "0 kWh"),
        (words.money(-2_412_000), "-$2.41 million"),
        (words.money(41.2), "$41.20"),
        (words.percent(0.99996), "99.996%"),
        (words.percent(1), "100%"),
        (words.number(9999.7), "10,000"),
        (words.customers(["7"]), "customer 7"),
        (words.customers(["7", "8", "9"], 4), "customers 7, 8 and 9"),
        (words.customers(["7", "8", "9"], 3), "all 3 customers"),
        (words.command("run", "my run.toml"), "dpopf run 'my run.toml'"),
    ],
)
def test_quantities_take_the_unit_that_fits(found, expected):
    assert found == expected
