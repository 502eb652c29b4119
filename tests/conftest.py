import compileall
import gc
import os
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import simulator
from simulator.grid.readers import FeederOptions, read_feeder

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

# Each worker has one core, on which the libraries' own threads would only wait for each other.
os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))
threadpool_limits(1)
gc.set_threshold(100_000)  # imports make millions of objects that last


def pytest_configure(config):
    """Where Python keeps no bytecode, every process that a test starts would compile it all."""
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(Path(simulator.__file__).parent, quiet=2)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers(config):
    """One more than there are cores, since workers often wait for a disk or another process."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores + 1


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def shared():
    """Other people's feeder and meter files, which lie beside the checkout or nowhere."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "feeder15").is_dir():
        pytest.skip("../shared, with the published feeder and the real meter files, is absent")
    return folder


@pytest.fixture(scope="session")
def published(shared):
    """The paper's feeder, as its authors publish it."""
    return read_feeder(FeederOptions(source="feeder15"), shared)


@pytest.fixture(scope="session")
def radial15():
    return read_feeder(FeederOptions(source="radial15"), Path())


@pytest.fixture
def simulate(tmp_path):
    """Run a scenario into a fresh file, and close it when the test ends."""
    with ExitStack() as stack:
        files = (tmp_path / f"run{number}.h5" for number in count())
        yield lambda data, **options: stack.enter_context(
            simulator.run(data, next(files), **options)
        )
