"""What may be replaced, by whom, and when."""

import errno
import os
import shutil
import stat

import pytest
from filelock import FileLock

import simulator
from simulator import InputError
from simulator.store import atomic
from simulator.store.assembly import Assembly
from simulator.store.checkpoints import Checkpoints
from tests.store.support import break_off, contents, finish, names, posix, short


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def fails(simulation):
    raise InputError("a process with bad input")
    yield


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (short(feeder={"source": "no-such-feeder"}), {}),
        (short(loads=[{"file": "no-such-file.csv"}]), {}),
        (short(mechanism={"balance": "published"}), {}),
        (short(), {"processes": [fails]}),
    ],
)
def test_force_with_bad_input_destroys_nothing(tmp_path, data, options):
    path = finish(short(seed=1), tmp_path / "run.h5")
    break_off(short(seed=2), path, 2, force=True)
    before = snapshot(tmp_path)
    with pytest.raises(InputError):
        finish(data, path, force=True, **options)
    assert snapshot(tmp_path) == before


def test_force_drops_every_checkpoint_of_the_older_run(tmp_path):
    path = tmp_path / "run.h5"
    break_off(short(seed=1), path, 3)
    break_off(short(seed=2), path, 1, force=True)
    with simulator.open_run(path, partial=True) as run:
        assert (run.steps, run.seed) == (4, 2)
    finish(short(seed=2), path, resume=True)
    assert contents(path) == contents(finish(short(seed=2), tmp_path / "whole.h5"))


@pytest.mark.parametrize("checkpoints", [0, 1])
@pytest.mark.parametrize("forced", [False, True])
def test_resume_never_replaces_a_file_that_force_did_not_give_up(tmp_path, checkpoints, forced):
    path = tmp_path / "run.h5"
    if forced:
        path.write_text("given up")
    break_off(short(), path, checkpoints, force=forced)
    precious = finish(short(seed=9), tmp_path / "other.h5").replace(path).read_bytes()
    with pytest.raises(InputError, match="force=True"):
        finish(short(), path, resume=True)
    assert path.read_bytes() == precious
    with simulator.run(short(), path, resume=True, force=True) as run:
        assert (run.seed, run.steps) == (3, 12)


@pytest.mark.parametrize("force", [False, True])
def test_a_file_that_arrives_during_the_run_is_kept(tmp_path, force):
    path = tmp_path / "run.h5"
    with pytest.raises(InputError, match="another file was put"):
        finish(short(), path, force=force, on_release=lambda step: path.write_text("mine"))
    assert path.read_text() == "mine"
    with simulator.open_run(path, partial=True) as run:
        assert run.steps == 12


def test_leftover_checkpoints_do_not_make_a_finished_run_unfinished(tmp_path, monkeypatch):
    path, clear = tmp_path / "run.h5", Checkpoints.clear
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "clear", lambda self: path.exists() or clear(self))
        finish(short(), path)
    assert "header.h5" in names(tmp_path / "run.h5.partial")
    with simulator.open_run(path, partial=True) as run:
        assert run.complete
    with pytest.raises(InputError, match="exists"):
        finish(short(), path)
    assert names(tmp_path) == ["run.h5"]


def test_resume_leaves_a_finished_run_or_a_foreign_file_alone(tmp_path):
    path = finish(short(), tmp_path / "run.h5")
    before = atomic.stamp(path)
    assert atomic.stamp(finish(short(), path, resume=True)) == before
    path.write_text("notes")
    with pytest.raises(InputError, match="not an HDF5 file"):
        finish(short(), path, resume=True)
    assert path.read_text() == "notes" and names(tmp_path) == ["run.h5"]
    finish(short(), path, resume=True, force=True)


@posix
def test_a_link_is_written_through_and_shares_its_target_s_checkpoints(tmp_path):
    real, link = tmp_path / "disk" / "real.h5", tmp_path / "link.h5"
    link.symlink_to("disk/real.h5")
    break_off(short(), link, 1)
    with pytest.raises(InputError, match="unfinished"):
        finish(short(), real)
    finish(short(), link, resume=True)
    real.chmod(0o600)
    finish(short(seed=5), link, force=True)
    assert link.is_symlink() and names(real.parent) == ["real.h5"]
    assert stat.S_IMODE(real.stat().st_mode) == 0o600
    with simulator.open_run(real) as run:
        assert run.seed == 5


@posix
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("folder", "is a folder"),
        ("pipe", "a device or a pipe"),
        ("loop", "symbolic links"),
        ("taken.partial/run.h5", "Not a directory"),
        ("taken", "a file is in the way"),
        ("x" * 250, "too long"),
        ("x" * 300, "too long"),
    ],
    ids=lambda text: text[:12],
)
def test_places_that_cannot_hold_a_run(tmp_path, name, message):
    (tmp_path / "folder").mkdir()
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "taken.partial").write_text("mine")
    with pytest.raises(InputError, match=message):
        finish(short(), tmp_path / name, force=True)
    with pytest.raises(InputError):
        simulator.open_run(tmp_path / name, partial=True)
    assert names(tmp_path) == ["folder", "loop", "pipe", "taken.partial"]


def test_other_files_in_the_checkpoint_folder_stay(tmp_path):
    folder = break_off(short(), tmp_path / "run.h5", 1)
    (folder / "notes.txt").write_text("mine")
    finish(short(), tmp_path / "run.h5", force=True)
    assert names(folder) == ["notes.txt"]


@posix
def test_a_lock_on_a_removed_file_does_not_count(tmp_path, monkeypatch):
    """Just as the lock is taken, its holder's file goes, and a third writer locks a new one."""
    folder, acquire = tmp_path / "locked", FileLock.acquire
    third = FileLock(folder / "writer.lock")

    def overtaken(lock, **options):
        acquire(lock, **options)
        shutil.rmtree(folder)
        folder.mkdir()
        acquire(third, timeout=0)

    monkeypatch.setattr(FileLock, "acquire", overtaken)
    with pytest.raises(InputError, match="another process"), atomic.only_writer(folder, folder):
        pass
    third.release()


@posix
def test_a_writer_that_loses_every_race_is_told_of_the_others(tmp_path, monkeypatch):
    """Each time that the folder has been made, a writer that leaves removes it."""
    folder = tmp_path / "locked"
    monkeypatch.setattr(FileLock, "acquire", lambda lock, timeout: shutil.rmtree(folder))
    with pytest.raises(InputError, match="another process"), atomic.only_writer(folder, folder):
        pass


def test_a_folder_that_goes_while_it_is_made_is_not_in_the_way(tmp_path, monkeypatch):
    """`mkdir` finds the name taken, and finds no folder there when it looks."""

    def taken(path, *_, **__):
        raise FileExistsError(errno.EEXIST, "File exists", str(path))

    monkeypatch.setattr(os, "mkdir", taken)
    folder = tmp_path / "locked"
    with pytest.raises(InputError, match="another process"), atomic.only_writer(folder, folder):
        pass


def test_a_whole_run_is_not_read_back_and_a_draft_that_fails_is_made_anew(tmp_path, monkeypatch):
    add, read, added, prefixes = Assembly.add, Checkpoints.read, [], []

    def failing_once(assembly, steps, series):
        added.append(steps)
        if len(added) == 5:
            raise OSError(errno.ENOSPC, "No space left on device")
        add(assembly, steps, series)

    def noted(checkpoints, first, prefix=""):
        prefixes.append(prefix)
        return read(checkpoints, first, prefix)

    monkeypatch.setattr(Assembly, "add", failing_once)
    monkeypatch.setattr(Checkpoints, "read", noted)
    whole = contents(finish(short(), tmp_path / "whole.h5"))
    assert len(added) == 3 and "" not in prefixes
    assert contents(finish(short(), tmp_path / "run.h5")) == whole
    assert len(added) == 8 and prefixes.count("") == 3
    assert names(tmp_path) == ["run.h5", "whole.h5"]
