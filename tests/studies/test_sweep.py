"""Sweeps on real Dask processes, all on loopback."""

import asyncio
import json
import logging
import os
import shutil
import signal
import socket
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
import pandas as pd
import pytest

import simulator
from simulator import DpopfError, InputError
from simulator.cli import main
from simulator.studies.sweep import cluster as sweep_cluster
from simulator.studies.sweep import job as sweeping
from simulator.studies.sweep import outcomes as engine
from simulator.studies.sweep.folder import claim_folder
from simulator.studies.sweep.job import sweep
from simulator.studies.sweep.scores import score_run
from tests.store.support import contents, names, posix, started, wait_until

dask, distributed, psutil = map(pytest.importorskip, ("dask", "distributed", "psutil"))
pytestmark = posix

SCENARIO = """
[feeder]
source = "radial15"
[[loads]]
pattern = "household"
[[loads]]
file = "meters.csv"
unit = "MW"
[privacy]
epsilon = 1.0
delta = 1e-5
beta_fraction = 0.03
[mechanism]
kind = "masked"
"""
GRID = {"vary": {"privacy.epsilon": [1, 2]}, "replicates": 2}


def write_meters(folder, level=1.0):
    times = pd.date_range("2016-01-01", periods=24, freq="15min", name="time")
    pd.DataFrame({"3": level + np.arange(24) / 50}, times).to_csv(folder / "meters.csv")


def serve(folder, address, allowed_failures):
    """A scheduler, or with an address a worker, in a folder that holds none of the inputs."""

    async def until_killed():
        shared = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
        if address:
            node = await distributed.Worker(address, nthreads=2, memory_limit=0, **shared)
        else:
            node = await distributed.Scheduler(port=0, allowed_failures=allowed_failures, **shared)
        (folder / "starting").write_text(node.address)
        (folder / "starting").rename(folder / "address")
        await node.finished()

    os.chdir(folder)
    logging.disable()
    dask.config.set({"temporary-directory": str(folder), "distributed.scheduler.http.routes": []})
    asyncio.run(until_killed())


@contextmanager
def cluster(folder, workers=2, allowed_failures=3):
    """The scheduler's address, and the processes, with the scheduler first."""
    with ExitStack() as stack:
        address, processes = None, []
        for number in range(1 + workers):
            (home := folder / f"node{number}").mkdir(parents=True)
            processes.append(stack.enter_context(started(serve, home, address, allowed_failures)))
            wait_until((home / "address").exists, processes[-1].is_alive)
            address = address or (home / "address").read_text()
        yield address, processes


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """A sweep by one local worker, and the addresses at which its processes listened."""
    folder, listening = tmp_path_factory.mktemp("first"), set()
    (folder / "study.toml").write_text(SCENARIO)
    write_meters(folder)
    receipt, before = sweep_cluster.Cluster.receipt, set(psutil.Process().children(True))

    def spied(self, future):
        for process in {psutil.Process(), *psutil.Process().children(True)} - before:
            found = process.net_connections()
            listening.update((process.pid, c.laddr) for c in found if c.status == "LISTEN")
        return receipt(self, future)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep_cluster.Cluster, "receipt", spied)
        frame = sweep(folder / "study.toml", folder / "out", workers=1, **GRID)
    return folder, frame, listening


@pytest.fixture
def here(first, tmp_path, monkeypatch):
    """A copy of the first sweep's folder, as the working directory."""
    monkeypatch.chdir(shutil.copytree(first[0], tmp_path / "client"))
    return tmp_path / "client"


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("cluster")) as (found, _):
        yield found


@pytest.fixture
def submitted(monkeypatch):
    submit, studies = sweep_cluster.Cluster.submit, []
    monkeypatch.setattr(
        sweep_cluster.Cluster, "submit", lambda *a: studies.append(a[1]) or submit(*a)
    )
    return studies


def test_a_local_sweep_listens_on_loopback_only_and_leaves_nothing_running(first):
    folder, frame, listening = first
    workers = {pid for pid, _ in listening} - {os.getpid()}
    assert len(workers) == 1 and not psutil.pid_exists(*workers)
    assert len(listening) >= 5 and {place.ip for _, place in listening} == {"127.0.0.1"}
    assert names(folder / "out") == ["runs", "sweep.csv", "sweep.json", "sweep.png"]
    assert set(frame["status"]) == {"done"} and frame["cost"].nunique() == 4


def test_replicates_have_independent_noise_and_their_file_reproduces_them(first, here):
    noise = []
    for name in first[1]["file"]:
        with simulator.open_run(here / "out" / name) as run:
            masking = run.array("masked_load_p") - run.array("truth/load_p")
            noise.append((masking[:, 1:] / run.array("sigma")).ravel())
            stored = json.loads(run.hdf5["truth"].attrs["scenario"])
            flows = run.array("flow_p")
    # Over 336 draws a correlation has a standard deviation of 0.055; shared noise gives 1.
    assert np.abs(np.corrcoef(noise) - np.eye(4)).max() < 0.4
    with simulator.run(stored, here / "again.h5") as again:
        assert np.array_equal(again.array("flow_p"), flows)


def dying(run, token, epsilon, **options):
    """Kill this worker at a point of this ε: once if there is a token to take, or every time."""
    if run.settings["privacy"]["epsilon"] == epsilon:
        try:
            token and token.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        except FileNotFoundError:
            pass
    return score_run(run, **options)


def test_two_workers_one_killed_midway_give_what_one_worker_gave(first, here, monkeypatch):
    (token := here.parent / "token").touch()
    shutil.rmtree(here / "out/runs")
    monkeypatch.setattr(sweeping, "score_run", partial(dying, token=token, epsilon=2))
    monkeypatch.setattr(sweep_cluster, "_PIECE_BYTES", 30_000)
    with cluster(here.parent / "cluster") as (address, processes):
        frame = sweep("study.toml", "out", scheduler=address, **GRID)
        codes = [process.exitcode for process in processes]
        assert codes.count(-signal.SIGKILL) == 1 and codes.count(None) == 2
        survivor = here.parent / f"cluster/node{codes.index(None, 1)}"
        assert not list(survivor.rglob("dpopf-*"))
    pd.testing.assert_frame_equal(frame, first[1], check_exact=True)
    for name in frame["file"]:
        assert contents(here / "out" / name) == contents(first[0] / "out" / name)


def test_a_point_that_kills_every_worker_fails_alone(here, monkeypatch):
    monkeypatch.setattr(sweeping, "score_run", partial(dying, token=None, epsilon=3))
    with cluster(here.parent / "cluster", 3, allowed_failures=0) as (address, _):
        frame = sweep("study.toml", "new", vary={"privacy.epsilon": [3, 4, 5]}, scheduler=address)
    assert frame["status"].tolist() == ["failed", "done", "done"]
    assert "worker died" in frame["note"][0]


def test_a_worker_that_dies_with_a_finished_file_is_replaced(first, here, monkeypatch):
    (here / "out" / first[1]["file"][0]).unlink()
    pieces = sweep_cluster.Cluster.pieces
    with cluster(here.parent / "cluster") as (address, processes):

        def too_late(self, receipt):
            if all(process.is_alive() for process in processes):
                processes[1 if "node1" in receipt.path else 2].kill()
                wait_until(lambda: receipt.worker not in self._addresses())
            return pieces(self, receipt)

        monkeypatch.setattr(sweep_cluster.Cluster, "pieces", too_late)
        frame = sweep("study.toml", "out", scheduler=address, **GRID)
        assert not all(process.is_alive() for process in processes)
    pd.testing.assert_frame_equal(frame, first[1], check_exact=True)


def test_losing_the_scheduler_ends_the_sweep_and_keeps_its_points(here, monkeypatch):
    submit, count = sweep_cluster.Cluster.submit, []
    with cluster(here.parent / "cluster", 1) as (address, processes):

        def fatal(*arguments):
            count.append(future := submit(*arguments))
            if len(count) == 2:
                processes[0].kill()
            return future

        monkeypatch.setattr(sweep_cluster.Cluster, "submit", fatal)
        with (
            dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
            pytest.raises(DpopfError, match="lost the connection"),
        ):
            sweep("study.toml", "new", scheduler=address, **GRID)
    assert list((here / "new/runs").glob("*.h5"))


def test_failed_points_are_recorded_and_the_rest_go_on(here, address, capsys):
    arguments = ["sweep", "study.toml", "-o", "new", "--scheduler", address, "--json"]
    arguments += [
        "--vary",
        "privacy.epsilon=-1,1",
        "--vary",
        "mechanism.balance=published,conserving",
    ]
    assert main(arguments) == 1
    printed = capsys.readouterr()
    points = json.loads(printed.out)["points"]
    assert [point["status"] for point in points] == ["failed", "failed", "failed", "done"]
    assert "privacy.epsilon" in points[0]["note"] and "conserve power" in points[2]["note"]
    assert "conserve power" in printed.err
    assert pd.read_csv("new/sweep.csv")["guaranteed"].tolist() == [False, False, False, True]


def test_a_rerun_starts_no_worker_even_to_score_another_way(first, here, monkeypatch, capsys):
    monkeypatch.setattr(engine, "local_cluster", None)
    with monkeypatch.context() as patch:
        patch.setattr(engine, "scored", None)
        line = "sweep study.toml -o out --vary privacy.epsilon=1,2 --replicates 2"
        assert main(line.split()) == 0
    assert "4 of 4 points done" in capsys.readouterr().out
    assert (here / "out/sweep.csv").read_bytes() == (first[0] / "out/sweep.csv").read_bytes()
    frame = sweep("study.toml", "out", window=1, **GRID)
    assert (frame["epsilon"] < first[1]["epsilon"]).all()


def test_a_rerun_does_only_what_is_new_or_damaged(first, here, address, submitted):
    one, other, third = (here / "out" / name for name in first[1]["file"][:3])
    one.write_bytes(one.read_bytes()[:-1])
    shutil.copy(third, other)
    frame = sweep("study.toml", "out", vary=GRID["vary"], replicates=3, scheduler=address)
    assert len(submitted) == 4
    assert frame[frame["replicate"] < 3]["cost"].tolist() == first[1]["cost"].tolist()
    assert other.with_suffix(".old1").read_bytes() == third.read_bytes()


def test_changed_inputs_are_never_taken_for_finished(first, here, address, submitted):
    write_meters(here, level=1.5)
    frame = sweep("study.toml", "out", vary={"privacy.epsilon": [1]}, scheduler=address)
    assert len(submitted) == 1 and frame["cost"][0] > first[1]["cost"][0]
    assert all((here / "out" / name).exists() for name in first[1]["file"])


def test_chosen_seeds_give_the_runs_of_dpopf_run_and_a_warning(here, address, caplog):
    frame = sweep("study.toml", "new", vary=GRID["vary"], seeds=[5], scheduler=address)
    assert "share noise" in caplog.text and frame["seed"].tolist() == [5, 5]
    simulator.run("study.toml", "run.h5", overrides={"privacy.epsilon": 2, "seed": 5}).close()
    assert contents(here / "new" / frame["file"][1]) == contents(here / "run.h5")


def test_a_worker_of_another_version_is_refused(here, address, monkeypatch):
    monkeypatch.setattr(sweep_cluster, "__version__", "99.0")
    assert "Install 99.0 there" in sweep("study.toml", "new", scheduler=address)["note"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": {"privacy.epsilonn": [1, 2]}}, "Did you mean 'epsilon'"),
        ({"vary": {"privacy.beta_mw.77": [1, 2]}}, "77"),
        ({"vary": {"privacy.epsilon": 1}}, "a list of values"),
        ({"vary": {"privacy.epsilon": []}}, "no values"),
        ({"vary": {"privacy.epsilon": [object()]}}, "cannot be varied"),
        ({**GRID, "overrides": {"privacy.epsilon": 1}}, "both set and varied"),
        ({"replicates": 0}, "1 or more"),
        ({"replicates": 10**12}, "Split it"),
        ({"replicates": 2, "seeds": [1]}, "not both"),
        ({"seeds": [1, -1]}, "no seed"),
        ({"workers": 0}, "1 or more"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1"}, "leave it out"),
        ({"observer": "own-flo"}, "Did you mean 'own-flow'"),
        ({"customer": "77"}, "`customer`"),
        ({"window": "20min"}, "`window`"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(here, options, message):
    with pytest.raises(InputError, match=message):
        sweep("study.toml", "new", **options)
    assert not (here / "new").exists()


def test_places_that_are_not_the_sweep_s_are_left_alone(here):
    before = names(here)
    for place, message in ((".", "holds other files"), ("meters.csv", "cannot write")):
        with pytest.raises(InputError, match=message):
            sweep("study.toml", place)
    with claim_folder(here / "out"), pytest.raises(InputError, match="another process"):
        sweep("study.toml", "out")
    (here / "out/sweep.json").write_text("{")
    with pytest.raises(InputError, match="damaged"):
        sweep("study.toml", "out")
    assert names(here) == before


def test_a_scheduler_that_does_not_answer(here):
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot connect"):
            sweep("study.toml", "new", scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")
    with pytest.raises(InputError, match="a host and a port"):
        sweep("study.toml", "new", scheduler="127.0.0.1")
