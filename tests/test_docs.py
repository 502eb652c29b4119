import inspect
import re
from pathlib import Path

import pytest
from pydantic import BaseModel

import simulator
import simulator.adversary
import simulator.report
from simulator.scenario import schema
from tests.tutorials import TUTORIALS, follow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"\d+(?:\.\d+)?")


def text(page):
    return page.read_text(encoding="utf-8")


def test_every_scenario_key_is_documented():
    manual = "".join(map(text, PAGES))
    models = [m for m in vars(schema).values() if isinstance(m, type) and issubclass(m, BaseModel)]
    keys = {key for model in models for key in model.model_fields}
    assert len(keys) > 80
    assert not [key for key in keys if not re.search(rf"`[^`\n]*\b{key}\b[^`\n]*`", manual)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text(ROOT / page), re.DOTALL)), {})
    assert list(tmp_path.glob("outputs/*.h5"))


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_prints_and_draws_what_its_page_shows(page, tmp_path, monkeypatch):
    """Figures may move a little, since any plan within the gap may be chosen."""
    monkeypatch.chdir(tmp_path)
    for _, printed, quoted in follow(page, tmp_path):
        assert NUMBER.sub("", printed).split() == NUMBER.sub("", quoted).split()
        found, expected = ([*map(float, NUMBER.findall(one))] for one in (printed, quoted))
        assert found == pytest.approx(expected, rel=0.02, abs=0.011)
    drawn = sorted(path.name for path in tmp_path.glob("*.png"))
    assert drawn and drawn == re.findall(r"^!\[.*\]\((.*)\)", text(page), re.MULTILINE)


def public_objects():
    for package in (simulator, simulator.adversary, simulator.report):
        for name in package.__all__:
            if callable(found := getattr(package, name)):
                yield pytest.param(found, id=name)
            for member, value in inspect.getmembers(found) if inspect.isclass(found) else ():
                ours = getattr(getattr(value, "fget", value), "__module__", None) or ""
                is_method = inspect.isfunction(value) or isinstance(value, property)
                if is_method and ours.startswith("simulator") and not member.startswith("_"):
                    yield pytest.param(value, id=f"{name}.{member}")


@pytest.mark.parametrize("thing", list(public_objects()))
def test_help_describes_every_parameter_and_field(thing):
    described = re.findall(r"^\*?([\w, ]+) : ", about := inspect.getdoc(thing) or "", re.MULTILINE)
    names = list(getattr(thing, "__dataclass_fields__", ()))
    if inspect.isfunction(thing):
        names = list(inspect.signature(thing).parameters)
        assert "Returns\n---" in about or inspect.signature(thing).return_annotation is None
    wanted = {name for name in names if name != "self" and not name.startswith("_")}
    assert about and not wanted - set(", ".join(described).split(", "))


def test_ci_runs_the_readmes_test_command():
    command = re.search(r'pip install -e "\.\[test\]".*', text(ROOT / "README.md"))[0]
    assert command in text(ROOT / ".ci" / "run").splitlines()
