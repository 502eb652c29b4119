"""A sweep's Dask cluster: starting or joining it, handing it points, and fetching their files."""

import hashlib
import logging
import re
import secrets
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

from simulator._version import __version__
from simulator.errors import DpopfError, InputError, Option
from simulator.scenario.study import Study
from simulator.studies.sweep.worker import Receipt, Score, discard, read_piece, reason, simulate

# Even with no dashboard, an HTTP port opens at its address, by default on every interface.
_LISTENING = {
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard": False,
    "dashboard_address": "127.0.0.1:0",
}
_PIECE_BYTES = 8_000_000
SCHEDULER = Option("--scheduler", "`scheduler`")
_POLL_SECONDS, _COUNT_SECONDS = 0.02, 1.0
_LOCAL_CONFIG = {
    # With no routes, the HTTP ports serve nothing.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.scheduler.allowed-failures": 1,
    # A solver may keep a worker from answering for minutes.
    "distributed.scheduler.worker-ttl": None,
    "distributed.worker.profile.enabled": False,
    "distributed.logging.distributed": "critical",
}


class LostPointError(Exception):
    """A worker went away with a point. Another try may succeed."""


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client, self._name = client, f"dpopf-{secrets.token_hex(8)}"
        self._workers, self._counted = 1, -_COUNT_SECONDS

    def workers(self) -> int:
        """How many there are, as of a moment ago."""
        if time.monotonic() - self._counted >= _COUNT_SECONDS:
            self._workers, self._counted = len(self._addresses()), time.monotonic()
        return self._workers

    def submit(self, study: Study, score: Score) -> Any:
        import cloudpickle  # Dask's own, which can also carry a user's lambda or closure

        name, parcel = secrets.token_hex(8), cloudpickle.dumps((study, score))
        with warnings.catch_warnings():
            # The data stay with the task, so that it can go to another worker if one dies.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(
                simulate, __version__, self._name, name, parcel, key=f"dpopf-{name}"
            )

    def finished(self, futures: list[Any]) -> list[Any]:
        """Those that are done, after a short wait if none is."""
        if not (done := [future for future in futures if future.done()]):
            time.sleep(_POLL_SECONDS)
        return done

    def receipt(self, future: Any) -> Receipt:
        from distributed import KilledWorker

        try:
            receipt: Receipt = future.result()
        except KilledWorker:
            raise LostPointError("its worker died each time, perhaps out of memory") from None
        except CancelledError:
            self._addresses()
            raise LostPointError("the scheduler cancelled it") from None
        except Exception as error:
            return Receipt(f"a worker could not start it ({reason(error)}). Install dpopf there.")
        finally:
            future.release()
        return receipt

    def pieces(self, receipt: Receipt) -> Iterator[bytes]:
        """The run file, a piece at a time. The worker's copy is then removed."""
        digest, worker = hashlib.sha256(), receipt.worker
        for offset in range(0, receipt.size, _PIECE_BYTES):
            if worker not in self._addresses():
                raise LostPointError("its worker left before handing over the run file")
            try:
                answers = self._client.run(
                    read_piece, receipt.path, offset, _PIECE_BYTES, workers=[worker]
                )
            except Exception as error:
                raise LostPointError(f"its run file was not handed over: {reason(error)}") from None
            digest.update(answers[worker])
            yield answers[worker]
        self.tidy(Path(receipt.path).parent.name, workers=[worker])
        if digest.hexdigest() != receipt.sha256:
            raise LostPointError("its run file was damaged on the way")

    def tidy(self, *point: str, workers: list[str] | None = None) -> None:
        """Remove files from the workers. A point that is still running fails at its next save."""
        with suppress(Exception):
            self._client.run(discard, self._name, *point, workers=workers, on_error="ignore")

    def _addresses(self) -> list[str]:
        try:
            if self._client.status == "running":
                return list(self._client.nthreads())
        except (OSError, CancelledError):
            pass
        raise DpopfError(
            "lost the connection to the Dask scheduler. Finished points are kept; run the sweep "
            "again to do the rest."
        )


@contextmanager
def remote_cluster(address: str) -> Iterator[Cluster]:
    from distributed import Client

    try:
        if not re.fullmatch(r"(\w+://)?[^/\s]+:\d+(/\S*)?", str(address)):
            raise ValueError("it needs a host and a port")
        client = Client(address, set_as_default=False, direct_to_workers=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"{SCHEDULER} {address}: cannot connect ({error}). Give the address that "
            "`dask scheduler` prints, as in tcp://HOST:8786."
        ) from None
    cluster = Cluster(client)
    try:
        if not cluster.workers():
            logging.getLogger("simulator").warning("%s has no workers yet; waiting", address)
        yield cluster
    finally:
        if client.status == "running":
            cluster.tidy()
        client.close()


@contextmanager
def local_cluster(workers: int, scratch: Path) -> Iterator[Cluster]:
    """Processes on this machine, which listen on loopback only and work under `scratch`."""
    import dask
    from distributed import Client, Nanny, Scheduler, SpecCluster

    options = _LISTENING | {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    with ExitStack() as stack:
        config = _LOCAL_CONFIG | {"temporary-directory": str(scratch.resolve())}
        stack.enter_context(dask.config.set(config))
        try:
            with _sheltered_from_ctrl_c():
                local = SpecCluster(
                    scheduler={"cls": Scheduler, "options": _LISTENING | {"port": 0}},
                    workers={k: {"cls": Nanny, "options": options} for k in range(workers)},
                    silence_logs=logging.CRITICAL,
                )
                stack.enter_context(local)
        except (OSError, RuntimeError) as error:
            raise DpopfError(
                f"cannot start the workers: {error} In a Python script, call sweep under "
                '`if __name__ == "__main__":`.'
            ) from None
        client = Client(local, set_as_default=False)
        stack.callback(client.close)
        yield Cluster(client)


@contextmanager
def _sheltered_from_ctrl_c() -> Iterator[None]:
    """Threads and processes started here never see Ctrl-C. Ours waits until they have started.

    A terminal signals every process at once, and each worker would print a traceback.
    """
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not ours or not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would undo the mask
    pressed: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed:
        raise KeyboardInterrupt
