import base64
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import h5py
import pytest

from simulator import InputError
from simulator.cli import main
from simulator.report import write_report
from simulator.store.derived_files import write_files
from tests.findings.cases import homes
from tests.support import scenario

TAGS = "html head meta link title style body h1 h2 h3 main section article p b dl dt dd div img "
TAGS += "table thead tbody tr th td small code footer nav ul li a details summary"


class Page(HTMLParser):
    """The page as a browser would take it apart."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text, self.pictures = set(), [], "", {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, pairs):
        attributes = dict(pairs)
        self.tags.add(tag)
        self.links += [attributes[key] for key in ("src", "href") if key in attributes]
        if tag == "img":
            image = ElementTree.fromstring(base64.b64decode(attributes["src"].partition(",")[2]))
            self.pictures[attributes["alt"]] = image

    def handle_data(self, data):
        self.text += data


def test_a_year_fits_one_small_page_that_asks_for_nothing(simulate, tmp_path, capsys):
    run = simulate("year", overrides={"seed": 8675309123})
    assert main(["report", str(run.path), "--json"]) == 0
    result, path = json.loads(capsys.readouterr().out), run.path.with_suffix(".html")
    page = Page(path)
    assert result["bytes"] == path.stat().st_size < 5e6
    assert all(link.startswith(("data:", "#")) for link in page.links) and "url(" not in page.text
    assert len(page.pictures) == 16
    assert page.text.index(result["runs"][0]["verdict"]) < page.text.index("One customer")
    assert "is recovered exactly by the observer “everything”" in page.text
    assert "8675309123" not in page.text and str(tmp_path) not in page.text


def test_names_stay_text(simulate, radial15, tmp_path):
    hostile = [
        "_$x^{$",
        "<script>x</script>",
        "{{ 7 * 7 }}",
        "\"'&amp;",
        "L" * 500,
        "变电站",
        "a\x07b",
    ]
    feeder = replace(radial15, name="<iframe>", nodes=("0", *hostile, *radial15.nodes[8:]))
    privacy = {"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.003, "scope": "run"}
    privacy["per_customer"] = {name: {"epsilon": 2.0 + k} for k, name in enumerate(hostile)}
    run = simulate(scenario(feeder, 2, privacy=privacy, mechanism={"kind": "masked"}))
    write_report(run, tmp_path / "page.html", customer=hostile[0], observers="own-meter")
    page = Page(tmp_path / "page.html")
    assert page.tags <= set(TAGS.split())
    assert all(name in page.text for name in (*hostile[:4], "变电站", "<iframe>"))
    assert "L" * 100 not in page.text
    title = "Active flow into node _$x^{$"
    assert title in page.pictures[title].itertext()
    assert "变电站" in page.pictures["Exposure to the observer “own-meter”"].itertext()


def test_unlike_runs_stand_side_by_side(case, tmp_path):
    stripped = shutil.copy(case("outage").path, tmp_path / "holds.h5")
    with h5py.File(stripped, "r+") as file:
        del file["truth"]
    runs = [case("holds"), case("empty"), case("nobody"), stripped]
    result = write_report(runs, tmp_path / "page.html", observers=["flow_p:7,voltage:8"])
    page = Page(tmp_path / "page.html")
    for phrase in (
        *(run["verdict"] for run in result["runs"]),
        "holds (1)",
        "holds (4)",
        "The run has no steps",
        "The file has no /truth",
        "the linear model is off by up to",
        "Each run is judged alone",
    ):
        assert phrase in page.text
    assert "The largest error of the linear model against AC" in page.pictures
    assert len({run["customer"] for run in result["runs"]}) == 1


def test_a_page_draws_what_a_lean_run_kept_and_says_how_to_get_the_rest(simulate, tmp_path):
    write_report(simulate(homes("scheduled", run={"keep": "ledger"})), tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert "Covered days" in page.pictures and "run.keep" in page.text


def test_a_page_says_what_a_detector_finds_in_a_home(simulate, tmp_path):
    time = {"start": "2016-01-01T00:00:00", "step": "30min", "steps": 1344}
    run = simulate(homes("deterministic", time=time, loads=[{"pattern": "home"}]))
    write_report(run, tmp_path / "page.html", customer="1", observers="own-meter")
    page = Page(tmp_path / "page.html")
    assert "Appliances, seen by “own-meter”" in page.pictures
    assert "of customer 1 can " in page.text and "average precision" in page.text


def test_nothing_is_overwritten_unasked_and_a_run_never(case, tmp_path):
    run, page = case("empty"), tmp_path / "page.html"
    page.write_text("mine")
    with pytest.raises(InputError, match="add force=True"):
        write_report(run, page)
    assert page.read_text() == "mine"
    write_report(run, page, force=True)
    assert "Nothing was released" in page.read_text(encoding="utf-8")

    disguised = shutil.copy(run.path, tmp_path / "run.html")
    (link := tmp_path / "link.html").symlink_to(run.path)
    (folder := tmp_path / "folder.html").mkdir()
    for target in (run.path, disguised, link, folder, page / "below.html", tmp_path / "a\0.html"):
        with pytest.raises(InputError):
            write_report(run, target, force=True)
    assert h5py.is_hdf5(disguised) and h5py.is_hdf5(link)


def test_one_refused_file_leaves_the_others_unwritten(tmp_path):
    old, new = tmp_path / "old.png", tmp_path / "new.png"
    old.write_bytes(b"old")
    with pytest.raises(InputError, match="add force=True"):
        write_files({new: b"1", old: b"2"}, force=False)
    assert not new.exists()
    write_files({new: b"1", old: b"old"}, force=False)
    assert sorted(path.read_bytes() for path in tmp_path.iterdir()) == [b"1", b"old"]


@pytest.mark.parametrize("library", ["matplotlib.figure", "jinja2"])
def test_a_missing_library_names_its_extra(case, library, monkeypatch, capsys):
    path = str(case("empty").path)
    monkeypatch.setitem(sys.modules, library, None)
    assert main(["report", path]) == 2
    assert ".[report]" in capsys.readouterr().err


def test_importing_the_package_loads_nothing_heavy():
    code = (
        "import sys, simulator.report; from simulator.cli.main import build_parser; build_parser();"
        "print(*{'matplotlib', 'jinja2', 'numpy', 'cvxpy'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", code], text=True).strip()


def test_the_page_has_contents_folds_its_details_and_draws_nothing_blank(case, tmp_path):
    write_report(case("holds"), path := tmp_path / "page.html", observers="own-meter")
    page, html = Page(path), path.read_text(encoding="utf-8")
    targets = [link[1:] for link in page.links if link.startswith("#")]
    assert len(targets) == html.count("<details") + 1 > 5 and html.count("<details open") == 1
    assert all(f'id="{target}"' in html for target in targets)
    assert "Steps that went wrong" not in page.pictures and "No step went wrong" in page.text
