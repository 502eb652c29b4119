"""Real processes to interrupt, and ways to compare what they leave."""

import multiprocessing
import os
import signal
import sys
import time
from contextlib import contextmanager

import h5py
import numpy as np
import pytest

import simulator
from simulator.cli import main
from simulator.store import atomic
from simulator.store.checkpoints import Checkpoints
from tests.support import scenario

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")

PATIENCE = 120  # seconds before a test that hangs gives up


def short(steps=12, every=4, **sections):
    """A quick run of household loads, with a checkpoint every few steps."""
    defaults = {
        "loads": [{"pattern": "household"}],
        "privacy": {"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.03},
        "mechanism": {"kind": "masked"},
        "run": {"checkpoint_steps": every, "measure_steps": 1},
    }
    return scenario(steps=steps, **defaults | sections)


def contents(path):
    """Every dataset's bytes and every attribute, but for HDF5's links between scales."""
    found = {}

    def visit(name, item):
        for key in set(item.attrs) - {"DIMENSION_LIST", "REFERENCE_LIST"}:
            found[f"{name}@{key}"] = np.asarray(item.attrs[key]).tolist()
        if isinstance(item, h5py.Dataset):
            values = item[()]
            found[name] = values.shape, values.tolist() if item.dtype == "O" else values.tobytes()

    with h5py.File(path, "r") as file:
        visit("", file)
        file.visititems(visit)
    return found


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def finish(data, path, **options):
    simulator.run(data, path, **options).close()
    return path


def break_off(data, path, checkpoints, **options):
    """Run in this process, with a Ctrl-C once this many more checkpoints are saved."""
    save, saved = Checkpoints.save, []

    def counted(self, checkpoint):
        if len(saved) < checkpoints:
            saved.append(save(self, checkpoint))
        if len(saved) == checkpoints:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoints, "save", counted)
        finish(data, path, **options)
    return path.with_name(path.name + ".partial")


def wait_until(condition, alive=lambda: True):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert alive() or condition(), "the process ended first"
        assert time.monotonic() < deadline
        time.sleep(0.002)
    return found


@contextmanager
def started(function, *arguments):
    """A process of its own, forked from one that has already imported the solvers."""
    context = multiprocessing.get_context("forkserver")
    modules = ["mechanisms.masked", "mechanisms.chance_constrained", "studies.sweep.job"]
    modules = [f"simulator.{name}" for name in modules]
    context.set_forkserver_preload([*modules, "distributed", "pytest", __name__])
    process = context.Process(target=function, args=arguments)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def exit_code(function, *arguments):
    with started(function, *arguments) as process:
        process.join(PATIENCE)
        return process.exitcode


def signalled_at(moment, number, data, path, options):
    """Run, and get a signal just before the `moment`th thing that is done to the disk."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    count, writes, write = 0, 0, atomic.Sink.write

    def tick():
        nonlocal count
        count += 1
        if count == moment:
            os.kill(os.getpid(), number)

    def audit(event, arguments):
        changes = event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir")
        if changes and str(arguments[0]).startswith(f"{path}.partial"):
            tick()

    def watched_write(sink, data):
        nonlocal writes
        writes += 1
        if writes % 100 == 0:
            tick()
        return write(sink, data)

    sys.addaudithook(audit)
    atomic.Sink.write = watched_write
    try:
        finish(data, path, **options)
    except KeyboardInterrupt:
        sys.exit(130)
    sys.exit(0 if count < moment else 99)  # 99: the signal was swallowed


def command(log, arguments, size_limit=None, folder=None):
    """`dpopf`, with a limit on the size of files, or as a user who does not own `folder`."""
    import resource

    with log.open("w") as sys.stderr:
        if size_limit:
            signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
            resource.setrlimit(resource.RLIMIT_FSIZE, (size_limit, size_limit))
        if folder:
            os.chdir(folder)
            main(["check", "masked"])  # imports, while they can still be read
            if os.getuid() == 0:
                os.setuid(65534)
        code = main(arguments)
    sys.stderr = sys.__stderr__
    sys.exit(code)
