import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.errors import InputError
from simulator.grid.ders import DerOptions, place_ders
from simulator.grid.feeder import MAX_NODES
from simulator.grid.synthetic import random_feeder
from simulator.grid.tree import Branch, RawFeeder, build_feeder, merge_parallel
from tests.grid.support import has_note, parents, read


def build(pairs, nodes="abcd", sources=(0,), **values):
    branches = [Branch(f"line {pair}", *map(nodes.index, pair), 0.01 + 0.02j) for pair in pairs]
    values = {"v_max": np.full(len(nodes), np.nan), **values}
    return build_feeder(RawFeeder("test", "grid.csv", list(nodes), sources, branches, values))


@given(st.integers(2, 30), st.integers(0, 10_000))
def test_order_and_direction_do_not_change_the_tree(count, seed):
    rng = np.random.default_rng(seed)
    parent = {node: int(rng.integers(node)) for node in range(1, count)}
    order = rng.permutation(count).tolist()
    branches = [
        Branch("", *map(order.index, rng.permutation([node, parent[node]])), complex(node))
        for node in rng.permutation(list(parent))
    ]
    values = {"load_p": np.array(order, dtype=float), "v_max": np.full(count, 1.1)}
    feeder = build_feeder(
        RawFeeder("", "", list(map(str, order)), [order.index(0)], branches, values)
    )
    assert feeder.nodes == ("0", *(str(node) for node in order if node))
    assert parents(feeder) == {str(node): str(above) for node, above in parent.items()}
    assert feeder.load_p.tolist() == list(map(float, feeder.nodes))
    assert feeder.resistance.tolist() == list(map(float, feeder.lines))


@pytest.mark.parametrize(
    ("pairs", "changes", "message"),
    [
        (["ab", "bc", "cd", "db"], {}, "line cd closes a loop through nodes c, b, d"),
        (["ab", "bc", "cd", "dd"], {}, "line dd closes a loop through nodes d"),
        (["ab", "ba", "bc", "cd"], {}, "line ba closes a loop"),
        (["ab", "cd"], {}, "island.*to node c, d"),
        (["ab", "cd"], {"sources": (0, 2)}, "more than one source, at nodes a, c"),
        (["ab"], {"sources": ()}, "no node is the substation"),
        (["ab"], {"nodes": "abb"}, "more than one node is named 'b'"),
        ([], {"nodes": "a"}, "at least one more node"),
        ([], {"nodes": "a" * (MAX_NODES + 1)}, "10,001 nodes are more than the limit"),
        (["ab"], {"nodes": "ab", "load_p": [0, np.nan]}, r"active load at node b \(nan\)"),
        (["ab"], {"nodes": "ab", "load_q": [0, np.inf]}, r"reactive load at node b \(inf\)"),
        (["ab"], {"nodes": "ab", "p_min": [0, 2], "p_max": [9, 1]}, r"b \(2\) is above the upper"),
        (["ab"], {"nodes": "ab", "v_min": [0.9, 1.2]}, r"b \(1.2\) is above the upper voltage"),
    ],
)
def test_faults_are_refused_by_name(pairs, changes, message):
    with pytest.raises(InputError, match=f"grid.csv: .*{message}"):
        build(pairs, **changes)


def test_the_longest_chain_is_read_and_given_ders_in_linear_memory(tmp_path):
    rows = (f"{node},{node - 1},20,0.001,0.001,1" for node in range(1, MAX_NODES))
    path = tmp_path / "chain.csv"
    path.write_text("\n".join(["node,parent,kv,r_ohm,x_ohm,load_kw", "0,,,,,", *rows]))
    tracemalloc.start()
    feeder = place_ders(read(path), DerOptions(), tmp_path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert feeder.has_der.sum() == MAX_NODES - 1
    assert peak < MAX_NODES**2 / 2  # a byte for each pair of a node and its ancestor


def test_a_negative_load_is_generation():
    feeder = build(["ab", "bc"], nodes="abc", load_p=np.array([0, -2.0, 3.0]))
    assert feeder.load_p.tolist() == [0, 0, 3]
    assert feeder.net_load_p.tolist() == [0, -2, 3]
    assert has_note(feeder, "assumed", "negative load at node b")


def test_parallel_lines_are_limited_by_the_first_to_fill():
    pair = [Branch("stiff", 0, 1, 1 + 1j, rating=6), Branch("weak", 1, 0, 3 + 3j, rating=1)]
    (line,), _ = merge_parallel("ab", [0], pair, "")
    assert line.impedance == pytest.approx(0.75 + 0.75j)
    assert line.rating == pytest.approx(4)  # the weak line takes a quarter


@pytest.mark.parametrize("difference", [{"tap": 1.025}, {"shift": 30}])
def test_parallel_transformers_must_agree(difference):
    pair = [Branch("T1", 0, 1, 1j), Branch("T2", 0, 1, 1j, **difference)]
    with pytest.raises(InputError, match="T1 with T2 are in parallel at different ratios"):
        merge_parallel("ab", [0], pair, "")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parent": np.array([-1, 0, 3, 2])}, "node 2, 3 run in a loop"),
        ({"parent": np.array([-1, 0, 7, 2])}, "parent must be -1"),
        ({"rating": np.ones(4)}, "rating must be a NumPy array of 3"),
        ({"nodes": (0, 1, 2, 3)}, "must be strings"),
        ({"load_p": np.array([0, 1, np.nan, 1])}, "active load at node 2"),
    ],
)
def test_a_feeder_from_python_is_checked_too(changes, message):
    with pytest.raises(InputError, match=message):
        read("unused", replace(random_feeder(4, seed=0), **changes))
