from datetime import UTC, datetime

import numpy as np
import pytest

from simulator.errors import InputError
from tests.grid.support import assert_matches_power_flow, assert_same_feeder, has_note, read

simbench = pytest.importorskip("simbench")

# Two transformers in parallel, open loops, fused busbars, storage and a second voltage level.
COMBINED = "1-MVLV-rural-4.101-2-sw"


@pytest.fixture(scope="module")
def net():
    return simbench.get_simbench_net(COMBINED)


@pytest.fixture(scope="module")
def feeder():
    return read(COMBINED)


def test_a_code_reads_as_the_simbench_package_builds_it(feeder, net):
    assert_matches_power_flow(read("unused", net), net, net.bus.name)
    assert_same_feeder(feeder, read("unused", {**net, "storage": net.storage.assign(p_mw=0.0)}))


def test_profiles_match_the_simbench_package(feeder, net):
    absolute = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)

    def at_nodes(kind, column):
        totals = absolute[kind, column].T.groupby(net[kind].bus.map(net.bus.name)).sum()
        return totals.reindex(list(feeder.nodes), fill_value=0).to_numpy().T

    profiles = feeder.profiles
    assert np.abs(profiles.load_p - at_nodes("load", "p_mw")).max() < 1e-12
    assert np.abs(profiles.load_q - at_nodes("load", "q_mvar")).max() < 1e-12
    generation = at_nodes("sgen", "p_mw") - at_nodes("storage", "p_mw")
    assert np.abs(profiles.solar_p - generation).max() < 1e-12


def test_the_year_runs_on_german_time(feeder):
    profiles = feeder.profiles
    assert datetime.fromtimestamp(profiles.own_steps.start, UTC) == datetime(
        2015, 12, 31, 23, tzinfo=UTC
    )
    assert (profiles.own_steps.step_seconds, profiles.timezone) == (900, "Europe/Berlin")
    assert len(profiles.load_p) == 366 * 96
    assert ((feeder.load_p > 0) == profiles.load_p.any(axis=0)).all()
    assert has_note(feeder, "assumed", "storage units")


def test_load_scale_reaches_the_profiles(feeder):
    doubled = read("unused", feeder, load_scale=2).profiles
    assert np.array_equal(doubled.load_p, 2 * feeder.profiles.load_p)
    assert np.array_equal(doubled.solar_p, feeder.profiles.solar_p)


def test_profiles_stay_at_their_buses_when_nodes_are_added(net):
    own = len(net.sgen)
    sgen = net.sgen.iloc[[*range(own), 0, 0]].reset_index(drop=True)
    sgen = sgen.assign(controllable=sgen.index >= own, max_p_mw=1.0)
    sgen.loc[own + 1, "q_mvar"] = 0.001
    before = read("unused", net)
    after = read("unused", {**net, "sgen": sgen})
    assert after.nodes[:-1] == before.nodes
    assert np.array_equal(after.profiles.load_p[:, :-1], before.profiles.load_p)
    assert not after.profiles.load_p[:, -1].any()


def test_profiles_on_another_clock_are_refused(net):
    gapped = {key: table.drop(index=5) for key, table in net.profiles.items()}
    with pytest.raises(InputError, match="evenly spaced German clock times"):
        read("unused", {**net, "profiles": gapped})


def test_a_grid_with_no_storage():
    feeder = read("1-LV-rural1--0-no_sw")
    assert len(feeder.nodes) == 15
    assert feeder.p_min[0] == -np.inf


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("1-LV-semiurb4-2-sw", "Did you mean '1-LV-semiurb4--2-sw'"),
        ("1-HV-urban--0-sw", "HV grids have loops"),
        ("1-MVLV-rural-6.201-0-sw", "does not supply"),
    ],
)
def test_other_codes_are_refused(code, message):
    with pytest.raises(InputError, match=message):
        read(code)
