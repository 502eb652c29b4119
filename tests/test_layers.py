import ast
from pathlib import Path

import simulator

ORDER = ["files", "grid", "loads", "privacy", "mechanisms", "scenario", "store", "engine"]
ORDER += ["adversary", "report", "cli"]
STRANGERS = {"privacy": {"files", "grid", "loads"}, "mechanisms": {"files", "loads"}}


def imported_packages(package):
    found = set()
    for path in (Path(simulator.__file__).parent / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                base = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = [f"{base}{alias.name}".split(".") for alias in node.names]
                found |= {name[1] for name in names if name[0] == "simulator" and name[1:]}
    return found


def test_a_package_imports_only_from_those_above_it():
    assert "grid" in imported_packages("mechanisms")
    for position, package in enumerate(ORDER):
        banned = {*ORDER[position + 1 :], *simulator.__all__, *STRANGERS.get(package, ())}
        assert not imported_packages(package) & banned, package
