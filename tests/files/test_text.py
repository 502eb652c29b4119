import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.errors import InputError
from simulator.files.text import MAX_TEXT_BYTES, read_text

UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", UNICODE)
def test_every_unicode_form_reads_the_same(tmp_path, encoding, mark, end):
    text = 'seed = 7\nname = "Café Ω 節"\n'
    (tmp_path / "a").write_bytes((mark + text.replace("\n", end)).encode(encoding))
    assert read_text(tmp_path / "a") == text


@given(st.text(st.characters(exclude_categories=["C"])), st.sampled_from(UNICODE))
def test_marked_text_comes_back_unchanged(tmp_path_factory, text, encoding):
    path = tmp_path_factory.getbasetemp() / "marked"
    path.write_bytes(f"\ufeff{text}".encode(encoding))
    assert read_text(path, encoding="cp1250") == text


def test_a_guessed_code_page_is_announced(tmp_path, caplog):
    (tmp_path / "a").write_bytes("x\nCafé €\n".encode("cp1252"))
    assert read_text(tmp_path / "a") == "x\nCafé €\n"
    assert "Windows-1252: line 2" in caplog.text


def test_a_named_code_page_is_used_without_a_warning(tmp_path, caplog):
    (tmp_path / "a").write_bytes("Łódź".encode("cp1250"))
    assert read_text(tmp_path / "a", encoding="cp1250") == "Łódź"
    assert not caplog.text


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (b"a\0\0\x01bcdefgh\x02", None, "binary"),
        (b"\x1f\x8b\x08", None, "gzip"),
        (b"\xd0\xcf\x11\xe0", None, "a workbook"),
        ("é è\nà ".encode() + b"\xff", None, "line 2: byte 0xff"),
        (b"a\n\xe9", "utf-8", "line 2: byte 0xe9"),
        (b"a", "klingon", "not a text encoding"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, data, encoding, message):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a", encoding=encoding)


def test_wrong_paths_and_huge_files_are_refused(tmp_path):
    with (tmp_path / "year.toml").open("wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="limit"):
        read_text(tmp_path / "year.toml")
    with pytest.raises(InputError, match=r"Did you mean 'year\.toml'"):
        read_text(tmp_path / "yaer.toml")
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path)
