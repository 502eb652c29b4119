"""Whenever a real process dies, the old result or the new one is whole, and --resume finishes."""

import os
import signal
import subprocess
import sys
from itertools import count

import numpy as np
import pytest

import simulator
from simulator.cli import main
from simulator.store.atomic import only_writer
from tests.store.support import (
    PATIENCE,
    command,
    contents,
    exit_code,
    finish,
    names,
    posix,
    short,
    signalled_at,
    started,
    wait_until,
)

pytestmark = posix

MASKED = ["run", "masked", "--set", "time.steps=480", "--set", "run.checkpoint_steps=96"]


def saved_steps(path, whole):
    """How many steps can be read, having checked them against the unbroken run."""
    try:
        part = simulator.open_run(path, partial=True)
    except simulator.InputError as error:
        assert "does not exist" in str(error) or "no step is saved" in str(error)
        return 0
    with part, simulator.open_run(whole) as run:
        for name in ("flow_p", "mu_squared"):
            assert np.array_equal(part.array(name), run.array(name, 0, part.steps))
        return part.steps


def test_kill_at_every_change_to_the_disk(tmp_path):
    data, progress = short(steps=8), []
    whole = finish(data, tmp_path / "whole.h5")
    expected = contents(whole)
    for moment in count(1):
        path = tmp_path / str(moment) / "run.h5"
        if not (code := exit_code(signalled_at, moment, signal.SIGKILL, data, path, {})):
            break
        assert code == -signal.SIGKILL
        progress.append((saved_steps(path, whole), path.exists()))
        assert contents(finish(data, path, resume=True)) == expected
        assert names(path.parent) == ["run.h5"]
    assert progress == sorted(progress)
    assert set(progress) == {(0, False), (4, False), (8, False), (8, True)}


def test_ctrl_c_at_every_change_to_the_disk_in_a_forced_run(tmp_path):
    data, seen = short(steps=4), set()
    old = finish(short(steps=4, seed=4), tmp_path / "old.h5").read_bytes()
    new = contents(finish(data, tmp_path / "new.h5"))
    for moment in count(1):
        path = tmp_path / str(moment) / "run.h5"
        path.parent.mkdir()
        path.write_bytes(old)
        if not (code := exit_code(signalled_at, moment, signal.SIGINT, data, path, {"force": 1})):
            break
        assert code == 130
        kept, begun = path.read_bytes() == old, (path.parent / "run.h5.partial/header.h5").exists()
        assert kept or contents(path) == new
        seen.add((kept, begun))
        finish(data, path, resume=True, force=kept and not begun)
        assert contents(path) == new
        assert names(path.parent) == ["run.h5"]
    assert len(seen) == 4


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "whole.h5"
    assert main([*MASKED, "-o", str(path)]) == 0
    return path


@pytest.mark.parametrize(
    ("limit", "steps"), [(2_000, 0), (100_000, 0), (300_000, 480)], ids=["header", "step", "end"]
)
def test_a_full_disk_keeps_the_old_result_and_the_saved_steps(tmp_path, whole, limit, steps):
    path, log = tmp_path / "run.h5", tmp_path / "log"
    path.write_bytes(b"the old result")
    arguments = [*MASKED, "-o", str(path)]
    assert exit_code(command, log, [*arguments, "--force"], limit) == 1
    assert f"cannot write {path}: File too large" in log.read_text()
    assert path.read_bytes() == b"the old result"
    if steps:
        assert saved_steps(path, whole) == steps
    assert main([*arguments, "--resume", *(["--force"] if limit == 2_000 else [])]) == 0
    assert contents(path) == contents(whole)


def test_the_command_with_a_second_writer_ctrl_c_and_kill(tmp_path, capsys):
    arguments = [*MASKED[:2], "--set", "time.steps=400", "--set", "run.checkpoint_steps=20", "-o"]
    path, whole, folder = tmp_path / "run.h5", tmp_path / "whole.h5", tmp_path / "run.h5.partial"
    assert main([*arguments, str(whole)]) == 0
    arguments.append(str(path))
    # The run waits before it saves a later checkpoint, so it cannot finish before the signal comes.
    code = (
        "import signal, sys; from simulator.cli import main\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "stall = sys.argv.pop()\n"
        "sys.addaudithook(lambda e, a: e == 'os.rename' and stall in str(a) and sys.stdin.read())\n"
        "sys.exit(main())"
    )
    for number, step in ((signal.SIGKILL, 40), (signal.SIGINT, 200)):
        line = [sys.executable, "-c", code, *arguments, "--resume", f"steps-{step + 100:09d}"]
        with subprocess.Popen(line, stdin=-1, stderr=-1, text=True) as process:
            try:
                wait_until((folder / f"steps-{step:09d}.bin").exists, lambda: not process.poll())
                for flags in ([], ["--force"], ["--resume"]):
                    assert main([*arguments, *flags]) == 2
                    assert "another process is writing" in capsys.readouterr().err
                process.send_signal(number)
                complaint = process.communicate(timeout=PATIENCE)[1]
            finally:
                process.kill()
        assert saved_steps(path, whole) > step
    assert process.returncode == 130
    assert "--resume" in complaint and "Traceback" not in complaint
    assert main(arguments) == 2
    assert "unfinished run" in capsys.readouterr().err
    assert main([*arguments, "--resume"]) == 0
    assert contents(path) == contents(whole)


def contend(folder, rounds):
    """Take the lock many times. A second holder would find the token there."""
    while rounds:
        try:
            with only_writer(folder / "run.h5.partial", folder / "run.h5"):
                (folder / "token").touch(exist_ok=False)
                os.sched_yield()
                (folder / "token").unlink()
                rounds -= 1
        except simulator.InputError as error:
            assert "another process" in str(error)


def test_writers_that_come_and_go_never_hold_the_lock_together(tmp_path):
    with (
        started(contend, tmp_path, 100) as one,
        started(contend, tmp_path, 100) as other,
    ):
        contend(tmp_path, 100)
        for process in (one, other):
            process.join(PATIENCE)
            assert process.exitcode == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*MASKED, "-o", "run.h5", "--force"], "cannot write run.h5"),
        ([*MASKED, "-o", "new/run.h5"], "cannot write new/run.h5"),
        (["privacy", "run.h5"], "cannot read run.h5"),
    ],
)
def test_a_folder_and_a_file_of_someone_else(tmp_path, arguments, message):
    folder, log = tmp_path / "theirs", tmp_path / "log"
    folder.mkdir()
    (folder / "run.h5").write_text("theirs")
    (folder / "run.h5").chmod(0o000)
    folder.chmod(0o555)
    code = exit_code(command, log, arguments, None, folder)
    folder.chmod(0o755)
    assert code == 2
    assert message in log.read_text() and "Permission denied" in log.read_text()
    assert names(folder) == ["run.h5"]
