"""A resumed run is the unbroken run, bit for bit, or it is refused."""

import shutil

import h5py
import numpy as np
import pandas as pd
import pytest

import simulator
from simulator import InputError, Status
from simulator.engine.pipeline import Pipeline
from simulator.store import writer
from tests.store.support import break_off, contents, finish, names, short
from tests.support import PAPER_PRIVACY

TERMS = {"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.03}
LOOSE = {"kind": "chance-constrained", "eta_generator": 0.2, "max_draws": 20}
EVENTS = [
    {"kind": "outage", "node": "4", "at": 3, "until": 8},
    {"kind": "derating", "node": "13", "factor": 0.2, "at": 8, "until": 17},
    {"kind": "beta", "node": "7", "beta_mw": 0.1, "at": 15},
]


def capped(on_exhausted, **cap):
    return TERMS | {"cap": {"epsilon": 4.0, "delta": 1e-3, **cap}, "on_exhausted": on_exhausted}


def statuses(run):
    return run.array("status").tolist()


# Each scenario, and a check that the run does what the case is about.
CASES = {
    "events and re-sampling": (
        short(24, 8, privacy=PAPER_PRIVACY, mechanism=LOOSE, events=EVENTS),
        lambda run: run.array("steps/draws").max() > 1 and np.ptp(run.array("beta"), axis=0).any(),
    ),
    "policies that outlast a checkpoint": (
        short(24, 8, privacy=PAPER_PRIVACY, mechanism={}),
        lambda run: run.array("gap").max() > 0,
    ),
    "policies that outlast a checkpoint during an event": (
        short(24, 8, privacy=PAPER_PRIVACY, mechanism={}, events=[EVENTS[1] | {"until": 24}]),
        lambda run: run.array("gap").max() > 0,
    ),
    "an outage under masking": (
        short(24, 8, events=EVENTS),
        lambda run: Status.CANNOT_PROTECT in statuses(run),
    ),
    "a window budget that runs out and renews": (
        short(48, 7, privacy=capped("unprotected", epsilon=2.0, window=17)),
        lambda run: Status.RELEASED in statuses(run)[statuses(run).index(Status.BUDGET_SPENT) :],
    ),
    "a window budget under chance constraints": (
        short(24, 7, mechanism=LOOSE, privacy=capped("unprotected", epsilon=2.0, window=12)),
        lambda run: Status.RELEASED in statuses(run)[statuses(run).index(Status.BUDGET_SPENT) :],
    ),
    "a budget that stops the run": (
        short(48, 5, privacy=capped("stop")),
        lambda run: run.stopped and 10 < run.steps < 48,
    ),
    "steps with no plan": (
        short(12, 4, privacy=TERMS | {"beta_fraction": 5.0}, mechanism=LOOSE),
        lambda run: "at step 0" in run.hdf5["truth"].attrs["infeasible"],
    ),
    "output perturbation": (
        short(6, 2, privacy=PAPER_PRIVACY, mechanism={"kind": "output-perturbation"}),
        lambda run: run.array("steps/draws").max() > 1,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_resuming_after_every_checkpoint_changes_nothing(tmp_path, case):
    data, is_apt = CASES[case]
    path, whole = tmp_path / "run.h5", finish(data, tmp_path / "whole.h5")
    with simulator.open_run(whole) as run:
        assert is_apt(run)
        stretches = -(-run.steps // data["run"]["checkpoint_steps"])
    for _ in range(stretches):
        break_off(data, path, 1, resume=True)
    assert contents(finish(data, path, resume=True)) == contents(whole)
    assert names(tmp_path) == ["run.h5", "whole.h5"]


def test_saved_steps_are_not_simulated_again(tmp_path, monkeypatch):
    break_off(short(), tmp_path / "run.h5", 2)
    ahead, firsts = Pipeline.ahead, []
    monkeypatch.setattr(Pipeline, "ahead", lambda *a: firsts.append(a[2].first) or ahead(*a))
    finish(short(), tmp_path / "run.h5", resume=True)
    assert firsts == [8]


@pytest.mark.parametrize("progress", [True, False])
def test_reading_saved_steps_back_shows_a_bar_if_asked(tmp_path, capsys, progress):
    break_off(short(), tmp_path / "run.h5", 2)
    finish(short(), tmp_path / "run.h5", resume=True, progress=progress)
    assert ("reading saved steps   0%" in capsys.readouterr().err) == progress


def test_a_run_with_no_seed_keeps_the_one_that_it_drew(tmp_path):
    path = tmp_path / "run.h5"
    break_off(short(seed=None), path, 1)
    with simulator.open_run(path, partial=True) as run:
        seed = run.seed
    resumed = contents(finish(short(seed=None), path, resume=True))
    whole = contents(finish(short(seed=seed), tmp_path / "whole.h5"))
    differing = {key for key in whole if resumed[key] != whole[key]}
    assert differing == {"truth@scenario", "truth@fingerprint", "truth@typed_seed"}


def metered(folder, level=1.0):
    times = pd.date_range("2016-01-01", periods=12, freq="15min", name="time")
    folder.mkdir(exist_ok=True)
    pd.DataFrame({"3": level + np.arange(12) / 50}, times).to_csv(folder / "meters.csv")
    return short(loads=[{"file": str(folder / "meters.csv"), "unit": "MW"}])


@pytest.mark.parametrize("finished", [False, True])
def test_a_changed_scenario_or_input_is_refused_and_named(tmp_path, finished):
    path, data = tmp_path / "run.h5", metered(tmp_path)
    finish(data, path) if finished else break_off(data, path, 2)
    for key, value in {"privacy.epsilon": 0.9, "seed": 4, "time.steps": 8}.items():
        with pytest.raises(InputError, match=f"changed.*scenario's {key.partition('.')[0]}"):
            finish(data, path, resume=True, overrides={key: value})
    with pytest.raises(InputError, match=r"changed.*meters\.csv"):
        finish(metered(tmp_path, 1.1), path, resume=True)
    finish(metered(tmp_path / "moved"), path, resume=True, overrides={"description": "new words"})
    assert contents(path) == contents(finish(metered(tmp_path), tmp_path / "whole.h5"))


def test_a_changed_dataframe_is_refused(tmp_path):
    times = pd.date_range("2016-01-01", periods=12, freq="15min")
    one, other = (
        short(loads=[{"data": pd.DataFrame({"3": level}, times), "unit": "MW"}])
        for level in (1.0, 1.1)
    )
    break_off(one, tmp_path / "run.h5", 1)
    with pytest.raises(InputError, match="the load data"):
        finish(other, tmp_path / "run.h5", resume=True)


def test_another_version_and_steered_runs_are_refused(tmp_path, monkeypatch):
    break_off(short(), tmp_path / "steered.h5", 1, on_release=lambda step: None)
    finish(short(), tmp_path / "stopped.h5", on_release=lambda step: step.simulation.stop())
    for name in ("steered.h5", "stopped.h5"):
        with pytest.raises(InputError, match="steered"):
            finish(short(), tmp_path / name, resume=True)
    break_off(short(), tmp_path / "run.h5", 1)
    monkeypatch.setattr(writer, "__version__", "99.0")
    with pytest.raises(InputError, match=r"began it, and this is 99\.0"):
        finish(short(), tmp_path / "run.h5", resume=True)


def flip(path, place):
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "cut short": lambda path, _: path.write_bytes(path.read_bytes()[:-1]),
    "emptied": lambda path, _: path.write_bytes(b""),
    "removed": lambda path, _: path.unlink(),
    "a bit of the index": lambda path, _: flip(path, 30),
    "a bit of the data": lambda path, _: flip(path, 3_000),
    "from another run": lambda path, other: shutil.copy(other / path.name, path),
    "of other steps": lambda path, _: shutil.copy(path.with_name("steps-000000008.bin"), path),
}


@pytest.fixture(scope="module")
def broken_off(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    finish(short(16), folder / "whole.h5")
    break_off(short(16), folder / "run.h5", 3)
    break_off(short(16, seed=4), folder / "other.h5", 3)
    return folder


@pytest.mark.parametrize("first", [0, 4])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_checkpoint_is_simulated_anew(tmp_path, broken_off, caplog, damage, first):
    path = tmp_path / "run.h5"
    folder = shutil.copytree(broken_off / "run.h5.partial", tmp_path / "run.h5.partial")
    DAMAGE[damage](folder / f"steps-{first:09d}.bin", broken_off / "other.h5.partial")
    with pytest.raises(InputError, match=f"unfinished run of {first} saved steps"):
        finish(short(16), path)
    assert contents(finish(short(16), path, resume=True)) == contents(broken_off / "whole.h5")
    assert f"the steps from {first} on are simulated anew" in caplog.text


def test_a_damaged_header_never_reaches_the_result(tmp_path, broken_off):
    path, whole = tmp_path / "run.h5", contents(broken_off / "whole.h5")
    header = tmp_path / "run.h5.partial/header.h5"
    shutil.copytree(broken_off / "run.h5.partial", header.parent)
    with h5py.File(header, "r") as file:
        place = file["ledger/mu_per_draw"].id.get_chunk_info(0).byte_offset
    flip(header, place)
    assert contents(finish(short(16), path, resume=True)) == whole

    path.unlink()
    shutil.copytree(broken_off / "run.h5.partial", header.parent)
    header.write_bytes(header.read_bytes()[:5_000])
    with pytest.raises(InputError, match=r"header\.h5 is truncated.*force=True"):
        finish(short(16), path, resume=True)
    assert contents(finish(short(16), path, resume=True, force=True)) == whole


def test_damage_during_the_run_never_reaches_the_result(tmp_path, broken_off):
    """A run that stops early is assembled from its checkpoints, and a whole one is not."""

    def spoil(step):
        if step.number == 11:
            flip(tmp_path / "run.h5.partial/steps-000000000.bin", 3_000)

    def stop_early(simulation):
        yield simulation.env.timeout(14)
        simulation.stop()

    path = finish(short(16), tmp_path / "run.h5", on_release=spoil)
    found, whole = contents(path), contents(broken_off / "whole.h5")
    assert {key for key in whole if found[key] != whole[key]} == {
        "truth@scripted",
        "ledger@caveats",
    }
    path.unlink()
    with pytest.raises(simulator.DpopfError, match=r"steps-0+\.bin is damaged"):
        finish(short(16), path, on_release=spoil, processes=[stop_early])
    assert names(tmp_path) == ["run.h5.partial"]
