import json
import math

import numpy as np
import pytest

from simulator.cli import main
from simulator.errors import InputError
from simulator.report.compare_text import compare_document, markdown
from simulator.report.terminal import plain_text
from simulator.scenario.document import read_document
from simulator.studies.compare.job import comparison
from simulator.studies.compare.setups import Setups
from simulator.studies.compare.target import choose_target

pytest.importorskip("matplotlib")
pytest.importorskip("sklearn")

FEEDER = """node,parent,kv,r_ohm,x_ohm,rating_kva,load_kw,load_kvar,cost_per_mwh
grid,,,,,,,,200
a|$b$,grid,0.4,0.1,0.01,{rating},0.4,0.08,
c,grid,0.4,0.1,0.01,20,0.4,0.08,
"""
SCENARIO = """
seed = 3
feeder.source = "two.csv"
time = {{ step = "30min", steps = 672 }}
loads = [{{ pattern = "{pattern}" }}]
batteries = {{ capacity_kwh = 13.5, power_kw = 5 }}
"""
HOME = "a|$b$"


def scenario(folder, pattern="home", rating=4):
    (folder / "two.csv").write_text(FEEDER.format(rating=rating))
    (path := folder / "two.toml").write_text(SCENARIO.format(pattern=pattern))
    return path


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    keys = {"loads.0.ev_share": 0}
    return comparison(
        scenario(folder), folder / "out", overrides=keys, customer=HOME, appliances=["kettle"]
    )


def rows(result):
    found = {row.summary.mechanism: row for row in result.rows}
    return found | {"own-flow": next(row for row in result.rows if row.observer == "own-flow")}


def test_only_what_the_run_bears_out_is_called_proved(result):
    bases = {name: row.as_dict()["basis"] for name, row in rows(result).items()}
    assert {name: basis for name, basis in bases.items() if basis} == {
        "own-flow": "claimed by the paper",
        "masked": "proved",
        "battery-noise": "proved",
        "scheduled": "proved",
        "stand-in": "proved",
    }
    assert len(bases) == 11
    for name in ("own-flow", "masked", "battery-noise"):
        assert 3.9 < rows(result)[name].bound.epsilon_within_delta <= 4


def test_the_day_shows_what_each_mechanism_lets_through(result):
    found, load = rows(result), result.day.load_kw
    assert found["deterministic"].shown_kw == pytest.approx(load)
    assert found["chance-constrained"].shown_kw == pytest.approx(load, abs=1e-4)
    assert np.std(found["own-flow"].shown_kw - load) > 0.1
    assert np.ptp(found["scheduled"].shown_kw) == 0
    assert set(found["stepping"].shown_kw.round(9)) <= {0, 5}


def test_the_attacker_finds_the_kettle_unless_its_timing_is_hidden(result):
    kettle = {name: row.found.appliances["kettle"] for name, row in rows(result).items()}
    assert kettle["deterministic"].average_precision > kettle["scheduled"].average_precision + 0.2


def test_a_der_is_as_large_as_its_noise_needs(result):
    needs = rows(result)["masked"].hardware
    sigma = 0.2 / rows(result)["masked"].bound.mu
    walks = np.random.default_rng(0).normal(0, sigma / 2, (2_000, 672)).cumsum(axis=1)
    assert needs.swing_kwh == pytest.approx(np.ptp(walks, axis=1).mean(), rel=0.03)
    # Half of the storage is so many standard deviations of the walk's end.
    tail = 2 * math.erfc(needs.energy_kwh / 2 / (sigma / 2 * math.sqrt(672)) / math.sqrt(2))
    assert tail == pytest.approx(1e-5)
    assert 4.4 < needs.power_kw / sigma < 6


def test_cost_is_the_losses_and_stepping_overloads_a_thin_line(result):
    found = rows(result)
    assert result.extra_cost(found["masked"]) == pytest.approx(0, abs=1e-6)
    assert 0.01 < result.extra_cost(found["scheduled"]) < 0.1
    assert found["deterministic"].summary.violating_steps == 0
    assert found["stepping"].summary.violating_steps > 0


def test_the_table_is_one_piece_and_names_stay_text(result):
    text = plain_text(compare_document(result), details=True)
    assert max(map(len, (line for line in text.splitlines() if "/" not in line))) <= 80
    assert text.count("  mechanism  ") == 1
    assert "did not look for days away" in text
    assert r"customer a\|\$b\$" in markdown(result)
    assert markdown(result).count("claimed, not proved") == 1


def test_every_mechanism_gets_the_same_loads_without_any_seed():
    keys = {"loads.0.seed": None, "time.steps": 48}
    setups = Setups.of(read_document("street", keys))
    loads = [setups.study(kind).loads.batch(0, 48).load_p for kind in ("masked", "nill")]
    assert np.array_equal(*loads)


def test_a_feeder_keeps_its_own_ders_and_scale():
    keys = {"batteries": {"capacity_kwh": 9, "power_kw": 5}, "feeder.load_scale": 0.5}
    setups = Setups.of(read_document("masked", keys))
    before, study = setups.base.feeder, setups.study("masked")
    noise = study.customers.protection()
    assert np.array_equal(study.feeder.load_p, before.load_p)
    assert np.array_equal(study.feeder.cost, before.cost)
    assert (study.feeder.p_max - noise.reserve * noise.sigma)[1:] == pytest.approx(before.p_max[1:])
    assert "privacy.beta_fraction" in setups.warnings[0]


def test_the_default_target_is_the_home_of_median_energy():
    study = Setups.of(read_document("street", {"time.steps": 480})).base
    target = choose_target(study, None, ())
    used = study.loads.batch(0, 480).load_p.sum(axis=0)
    assert (used[study.owners] < used[study.feeder.nodes.index(target.customer)]).sum() == 15
    assert target.appliances == ("kettle", "dishwasher")


def test_a_line_that_feeds_others_is_not_chosen_and_is_warned_of():
    keys = {"batteries": {"capacity_kwh": 9, "power_kw": 5}, "time.steps": 96}
    study = Setups.of(read_document("masked", keys)).base
    assert choose_target(study, None, ()).customer in ("6", "7", "11", "14")
    assert "feeds other nodes" in choose_target(study, "3", ()).warnings[0]


def test_loads_with_no_labels_and_a_battery_too_small(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    path = scenario(tmp_path, "household", rating=20)
    line = ["compare", str(path), "--set", "batteries.power_kw=1", "--set", "time.steps=96"]
    assert main([*line, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert "too small" in found["refused"]["battery-noise"]
    errors = {row["mechanism"]: row["load_error_kw"] for row in found["rows"]}
    assert errors["deterministic"] < 1e-9 < 0.01 < errors["masked"]
    table, picture = (tmp_path / name for name in found["files"])
    assert picture.read_bytes().startswith(b"\x89PNG")
    table.write_text("mine")
    assert main(line) == 2
    assert "--force" in capsys.readouterr().err
    assert table.read_text() == "mine"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scenario": "year"}, r"needs a \[batteries\] section"),
        ({"customer": "east1"}, "has no battery"),
        ({"customer": "2", "appliances": ["ketle"]}, "Did you mean 'kettle'"),
    ],
)
def test_bad_input_is_refused_before_any_run(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        comparison(output=tmp_path / "out", **keys)
    assert not (tmp_path / "out").exists()


def test_bills_sun_and_a_moving_price_reach_every_row(tmp_path):
    windows = [{"price": 100.0}, {"price": 300.0, "from": "16:00", "to": "20:00"}]
    keys = {"time.steps": 192, "loads.0.pattern": "household", "feeder.substation_cost": windows}
    keys |= {"solar": [{"pattern": "sun", "scale": 2}], "tariff": {"buy": 0.3, "sell": 0.05}}
    path, kinds = scenario(tmp_path, rating=20), ["masked", "self-consumption"]
    result = comparison(path, tmp_path / "out", keys, kinds)
    plain, masked, ordinary = result.rows
    net = Setups.of(read_document(path, keys)).base.batch(0, 192).load_p[:, 1:] * 500
    paid = np.where(net > 0, 0.3 * net, 0.05 * net).sum(axis=0).mean()
    assert result.yearly_bill(plain) == pytest.approx(paid * 365 / 4)
    assert result.yearly_bill(ordinary) < result.yearly_bill(plain) < result.yearly_bill(masked)
    assert plain.shown_kw == pytest.approx(result.day.load_kw - result.day.solar_kw)
    assert "for one home only" in markdown(result)
