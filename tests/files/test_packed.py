import gzip
import io
import zipfile
from pathlib import Path

import pytest

from simulator.errors import InputError
from simulator.files import packed

TEXT = b"time,a\n2024-01-15,1\n"


def zipped(files, method=zipfile.ZIP_DEFLATED):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def unpack(data, member=None, limit=10**9):
    return packed.unpack(data, Path("m"), limit, member)


def test_the_one_file_or_the_chosen_one_comes_out():
    assert unpack(TEXT) == unpack(gzip.compress(TEXT)) == TEXT
    assert unpack(zipped({"d/": b"", "d/m.csv": TEXT, "__MACOSX/d/._m.csv": b"x"})) == TEXT
    several = zipped({"about.txt": b"x", "d/m.csv": TEXT})
    with pytest.raises(InputError, match=r'member = "d/m\.csv"'):
        unpack(several)
    assert unpack(several, "d/m.csv") == unpack(several, "m.csv") == TEXT


@pytest.mark.parametrize(
    ("data", "member", "message"),
    [
        (gzip.compress(TEXT)[:-9], None, "cut short"),
        (zipped({"m": TEXT})[:-9], None, "cut short"),
        (zipped({"m": TEXT}, zipfile.ZIP_BZIP2), None, "unusual compression"),
        (zipped({"m.csv": TEXT}), "n.csv", "Did you mean 'm.csv'"),
        (TEXT, "m.csv", "Remove `member`"),
    ],
    ids=range(5),
)
def test_what_cannot_be_unpacked_is_refused(data, member, message):
    with pytest.raises(InputError, match=message):
        unpack(data, member)


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"m": data})])
def test_unpacking_stops_at_the_limit_and_at_the_ratio(monkeypatch, pack):
    data = pack(b"0" * 3_000_000)
    assert len(unpack(data)) == 3_000_000
    with pytest.raises(InputError, match="more than 2 MB"):
        unpack(data, limit=2_000_000)
    monkeypatch.setattr(packed, "_ANY_RATIO_BYTES", 1_000_000)
    with pytest.raises(InputError, match="more than 1 MB"):
        unpack(data)
