"""What a run file keeps, and what a run takes on the disk."""

import shutil

import numpy as np
import pytest

import simulator
from simulator.adversary import export
from simulator.store.checkpoints import Checkpoints
from simulator.store.layout import SERIES
from tests.store.support import break_off, contents, finish, short
from tests.support import PAPER_PRIVACY

PAPER = {"privacy": PAPER_PRIVACY, "mechanism": {"kind": "chance-constrained"}}


def keeping(keep, steps=12, every=4, **sections):
    return short(steps, run={"checkpoint_steps": every, "keep": keep}, **sections)


@pytest.mark.parametrize(
    ("keep", "more"),
    [("ledger", set()), (["voltage", "truth/load_p"], {"observed/voltage", "truth/load_p"})],
)
def test_what_is_kept_is_what_a_whole_run_holds(simulate, keep, more):
    whole, part = simulate(keeping("all")), simulate(keeping(keep))
    always = {
        path
        for path in SERIES
        if path.startswith(("ledger/", "steps/", "public/", "truth/solar_p")) and path in whole
    }
    assert {path for path in SERIES if path in part} == always | more
    assert all(np.array_equal(part.array(path), whole.array(path)) for path in always | more)
    assert part.privacy(window=4).equals(whole.privacy(window=4))


def test_a_missing_series_says_how_to_get_it(simulate, tmp_path):
    run = simulate(keeping("ledger"))
    for ask in (
        lambda: run.frame("flow_p"),
        run.events,
        lambda: export(run, tmp_path / "seen.csv", "everything"),
    ):
        with pytest.raises(simulator.InputError, match=r"did not keep .* run\.keep"):
            ask()
    with pytest.raises(simulator.InputError, match=r"run\.keep.*Did you mean 'voltage'"):
        simulate(keeping(["voltages"]))


@pytest.mark.parametrize("sections", [{}, PAPER], ids=["masked", "paper"])
@pytest.mark.parametrize("keep", ["all", "ledger"])
def test_the_disk_holds_at_most_twice_the_final_file(tmp_path, monkeypatch, keep, sections):
    sizes, note = [], Checkpoints._note

    def measured(self, result=None):
        sizes.append(sum(path.stat().st_size for path in self.folder.iterdir()))
        note(self, result)

    monkeypatch.setattr(Checkpoints, "_note", measured)
    path = finish(keeping(keep, 4_096, 512, **sections), tmp_path / "run.h5")
    assert path.stat().st_size < max(sizes) <= 2 * path.stat().st_size


@pytest.fixture(scope="module")
def broken_off(tmp_path_factory):
    """A scenario, the checkpoints of its first six batches, and what its whole run holds."""
    data, folder = keeping("ledger", 32, 4, **PAPER), tmp_path_factory.mktemp("broken")
    whole = contents(finish(data, folder / "whole.h5"))
    return data, break_off(data, folder / "run.h5", 6), whole


@pytest.mark.parametrize("lost", [0, 1, 4])
def test_a_run_resumes_from_the_last_checkpoint_that_has_its_memory(broken_off, tmp_path, lost):
    data, saved, whole = broken_off
    folder = shutil.copytree(saved, tmp_path / saved.name)
    for path in sorted(folder.glob("steps-*.bin"))[6 - lost :]:
        path.write_bytes(b"torn")
    assert len(Checkpoints(tmp_path / "run.h5").saved()) == (0 if lost else 6)
    resumed = finish(data, tmp_path / "run.h5", resume=True)
    assert contents(resumed) == whole
