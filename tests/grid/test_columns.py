"""Every table and column that pandapower and MATPOWER define is accounted for."""

import inspect
import re
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pytest

from simulator.errors import InputError
from simulator.grid.readers import matpower
from simulator.grid.readers.pandapower.columns import IGNORED, MODELLED, REFUSED
from simulator.grid.readers.pandapower.elements import Elements
from tests.grid.nets import lane, pp
from tests.grid.support import edited, has_note, read

# Arguments of the create functions that are not columns.
ARGUMENTS = {"net", "index", "kwargs", "geodata", "coords", "check"}


def defined_columns(kind, empty):
    name = kind.replace("trafo", "transformer")
    creators = [getattr(pp, f"create_{name}{how}", None) for how in ("", "_from_parameters")]
    found = {key for make in filter(None, creators) for key in inspect.signature(make).parameters}
    schema = Path(pp.__file__).parent / "network_schema" / f"{kind}.py"
    if schema.exists():
        inputs = schema.read_text(encoding="utf-8").partition("\nres_")[0]
        found |= set(re.findall(r'"(\w+)": pa\.Column', inputs))
    return (found - ARGUMENTS) | set(empty[kind])


def test_every_pandapower_table_and_column_is_accounted_for():
    empty = pp.create_empty_network()
    tables = {kind for kind, table in empty.items() if isinstance(table, pd.DataFrame)}
    inputs = {kind for kind in tables if not kind.startswith(("res_", "_"))}
    assert inputs <= {*MODELLED, *REFUSED, *IGNORED}
    unknown = {kind: defined_columns(kind, empty) - MODELLED[kind].known for kind in MODELLED}
    assert not {kind: columns for kind, columns in unknown.items() if columns}


def test_the_reader_asks_for_each_used_column_and_no_inert_one(monkeypatch):
    asked = defaultdict(set)

    def spy(method):
        def read_column(self, column, *rest):
            asked[self.kind].add(column)
            return method(self, column, *rest)

        return read_column

    for name in ("number", "text", "cells"):
        monkeypatch.setattr(Elements, name, spy(getattr(Elements, name)))
    net = lane()
    high, low = pp.create_bus(net, 110), pp.create_bus(net, 20)
    pp.create_transformer3w(net, high, low, 2, "63/25/38 MVA 110/20/10 kV")
    pp.create_gen(net, 1, 0.1, 1.01)
    pp.create_poly_cost(net, 0, "ext_grid", 1)
    read("unused", net, freeze_generators=True)
    for kind, columns in MODELLED.items():
        assert set(columns.used.split()) - {"profile"} <= asked[kind], kind
        assert not set(columns.inert.split()) & asked[kind], kind


def test_ignored_and_foreign_columns_are_noted_only_where_set():
    net = lane()
    pp.create_switch(net, 1, 0, "l")
    net.load["controllable"], net.load["street"] = False, "Mill Lane"
    assert not has_note(read("unused", net), "ignored", "")
    net.switch["in_ka"], net.load["controllable"], net.line["max_mva"] = 0.2, True, 3
    feeder = read("unused", net)
    for words in ("in_ka of net.switch", "controllable of net.load", "line.max_mva"):
        assert has_note(feeder, "ignored", words)


def test_an_unknown_table_of_elements_is_refused():
    net = {**lane(), "flywheel": pd.DataFrame({"bus": [1], "in_service": [True]})}
    with pytest.raises(InputError, match="flywheel 0: this kind of element cannot be modelled"):
        read("unused", net)
    net["flywheel"]["in_service"] = False
    assert has_note(read("unused", net), "ignored", "net.flywheel")


@pytest.mark.parametrize(
    ("field", "function"), [("bus", "bus"), ("gen", "gen"), ("branch", "brch")]
)
def test_every_matpower_column_is_accounted_for(field, function):
    pytest.importorskip("matpower")
    source = Path(find_spec("matpower").origin).parent / "lib" / f"idx_{function}.m"
    defined = set(re.findall(r"^(\w+) *= \d+;", source.read_text(encoding="utf-8"), re.MULTILINE))
    tables = matpower.USED, matpower.INERT
    listed = [*(table[field] for table in tables), *matpower.IGNORED.get(field, ())]
    assert sorted(" ".join(listed).split()) == sorted(defined - {"PQ", "PV", "REF", "NONE"})


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("mpc.gen(2, PC2) = 0.5", "PC2 of mpc.gen"),
        ("mpc.gen(2, RAMP_30) = 0.1", "RAMP_30 of mpc.gen"),
        ("mpc.branch(1, ANGMAX) = 5", "ANGMAX of mpc.branch"),
        ("mpc.branch(1, RATE_C) = 7", "RATE_C of mpc.branch"),
        ("mpc.gencost(2, STARTUP) = 90", "STARTUP"),
        ("mpc.gencost(2, 7) = 3", "constant terms"),
        ("mpc.gencost = [mpc.gencost; mpc.gencost]", "reactive power"),
    ],
)
def test_matpower_columns_that_would_matter_are_noted(tmp_path, statement, words):
    padded = (
        "/ 1e3; define_constants; mpc.gen = [mpc.gen zeros(2, 11)]; mpc.gencost(2, 7) = 0;"
        "mpc.branch = [mpc.branch, -360*ones(5, 1), 360*ones(5, 1)];"
    )
    assert not has_note(read(edited("hamlet.m", tmp_path, ("/ 1e3;", padded))), "ignored", words)
    changed = edited("hamlet.m", tmp_path, ("/ 1e3;", padded + statement))
    assert has_note(read(changed), "ignored", words)
