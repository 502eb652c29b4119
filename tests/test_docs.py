import re
import shlex
from pathlib import Path

import pytest
from pydantic import BaseModel

from simulator.cli import main
from simulator.scenario import schema

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


def test_the_worked_study_prints_what_its_page_quotes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    printed, commands = "", 0
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text(ROOT / "docs/study.md"), re.S):
        if language == "python":
            exec(block, {})
        elif language == "text":
            for part in block.split("...\n"):
                assert " ".join(part.split()) in printed
        else:
            for name, body in re.findall(r"cat > (\S+) <<'END'\n(.*?)END", block, re.S):
                Path(name).write_text(body, encoding="utf-8")
            for line in re.findall(r"^dpopf (.*)", block.replace("\\\n", ""), re.M):
                assert main(shlex.split(line)) == 0
                commands += 1
            printed = " ".join(capsys.readouterr().out.split())
    assert commands > 4 and Path("outputs/large.html").exists()


def test_ci_runs_the_readmes_test_command():
    command = re.search(r'pip install -e "\.\[test\]".*', text(ROOT / "README.md"))[0]
    assert command in text(ROOT / ".ci" / "run").splitlines()
