from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError
from pytest import approx

from simulator.errors import InputError
from simulator.grid.ders import DerOptions, place_ders
from simulator.grid.synthetic import random_feeder
from tests.grid.support import DATA, edited, has_note, read


def place(feeder, **keys):
    return place_ders(feeder, DerOptions(**keys), DATA)


@pytest.fixture(scope="module")
def bare():
    """Twenty customers with no DER, of which node 3 has no load."""
    feeder = random_feeder(21, seed=0, der_share=0)
    return replace(feeder, load_p=feeder.load_p * (np.arange(21) != 3))


def test_by_default_every_load_gets_a_der_with_reactive_room(bare):
    feeder = place(bare)
    assert (feeder.has_der == (bare.load_p > 0)).all()
    assert feeder.p_max[1:] == approx(4 * bare.load_p[1:])
    assert (feeder.q_max[1:] >= 0.5 * feeder.p_max[1:] + bare.load_p[1:]).all()
    assert (feeder.q_min == -feeder.q_max).all()
    assert (feeder.cost[0], feeder.p_max[0]) == (20, np.inf)
    assert has_note(feeder, "assumed", "19 DERs")
    assert not bare.has_der.any()


def test_a_list_of_storage_like_units(bare):
    keys = {"size_mw": 2, "min_fraction": -1, "cost": 7, "tan_phi": 0, "reactive_fraction": 0.25}
    feeder = place(bare, nodes=[5, "3"], **keys)
    assert np.flatnonzero(feeder.has_der).tolist() == [3, 5]
    assert [feeder.p_min[3], feeder.p_max[3], feeder.q_min[3], feeder.cost[3]] == [-2, 2, -0.5, 7]


@given(st.integers(0, 10_000), st.floats(0.01, 0.5))
def test_a_larger_share_keeps_the_ders_and_prices_of_a_smaller(bare, seed, share):
    few, many = (place(bare, share=s, seed=seed, cost=[3, 5]) for s in (share, 2 * share))
    assert few.has_der.sum() == max(1, round(19 * share))
    assert (many.cost == few.cost)[few.has_der].all()
    assert ((many.cost >= 3) & (many.cost <= 5))[many.has_der].all()


def test_a_table_outranks_the_rule_which_fills_its_blanks():
    village = read("village.csv")
    feeder = place(village, file="ders.csv", cost=6, tan_phi=0.25)
    assert feeder.p_min == approx([0, 0, -0.1505, 0])
    assert feeder.p_max == approx([12.5, 0.08, 0.3, 0.75])
    assert feeder.q_min[1:3] == approx([-0.06, -0.12])
    assert feeder.cost.tolist() == [42.5, 6, 7.25, 9]
    assert feeder.files == (DATA / "village.csv", DATA / "ders.csv")
    assert has_note(feeder, "ignored", "own DERs at node Mühle,")
    alone = place(village, file="ders.csv", keep_existing=False)
    assert (alone.p_max[3], alone.q_max[3], alone.cost[3]) == (0, 0, 0)


def test_a_name_matches_however_its_accent_is_stored(tmp_path):
    path = edited("ders.csv", tmp_path, ("ü", "u\N{COMBINING DIAERESIS}"))
    assert place(read("village.csv"), file=str(path)).p_max[1] == 0.08


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"nodes": ["77"]}, "ders.nodes: .*no node '77'"),
        ({"nodes": "0"}, "0 is the substation"),
        ({"nodes": [4, 4]}, "4 is listed twice"),
        ({"nodes": []}, "no node .* is chosen"),
        ({"nodes": [3]}, "node 3 has a size of 0.*size_mw"),
        ({"file": "der.csv"}, "Did you mean 'ders.csv'"),
    ],
)
def test_mistakes_in_the_rule(bare, keys, message):
    with pytest.raises(InputError, match=message):
        place(bare, **keys)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Mühle", "Markt", "line 3: node Markt has a second DER"),
        ("Mühle", "Werk", "line 3: this node is the substation"),
        ("Mühle", "Muhle", "line 3: .*Did you mean 'Mühle'"),
        ("p_max_kw", "p_max", "unknown column 'p_max'"),
        ("-150.5", "400", "lower active limit at node Markt"),
    ],
)
def test_mistakes_in_the_table(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"ders.csv.*{message}"):
        place(read("village.csv"), file=str(edited("ders.csv", tmp_path, (old, new))))


@pytest.mark.parametrize(
    "keys",
    [
        {"size": 2, "size_mw": 1},
        {"file": "a.csv", "share": 0.5},
        {"cost": [12, 8]},
        {"cost": [1, 2, 3]},
        {"cost": True},
        {"cost": float("nan")},
        {"share": 50},
    ],
)
def test_keys_that_make_no_sense(keys):
    with pytest.raises(ValidationError):
        DerOptions(**keys)
