"""Independent runs, shared among processes. The outcomes do not depend on how many there are."""

import ctypes
import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

from dsdn_core.errors import OperationError
from dsdn_sim.simulator.events import Event
from dsdn_sim.simulator.run import Outcome, Setup, Simulator

# Routers times runs. Below this, starting the processes takes longer than they save.
_WORTH_SHARING = 1500
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

_simulator: Simulator


def play_all(simulator: Simulator, runs: Sequence[Sequence[Event]], jobs: int = 0) -> Iterator[Outcome]:
    """In the order of `runs`. With `jobs` 0, one process for each core."""
    jobs = min(jobs or len(os.sched_getaffinity(0)), len(runs))
    if jobs < 2 or len(runs) * len(simulator.setup.network.routers) < _WORTH_SHARING:
        for events in runs:
            yield from simulator.play(events)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start, (simulator.setup,))
    try:
        for outcomes in pool.map(_play, runs):
            yield from outcomes
    except BrokenProcessPool:
        raise OperationError("a worker died, perhaps for lack of memory; try fewer with --jobs") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start(setup: Setup) -> None:
    global _simulator
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _keep_freed_memory()
    _simulator = Simulator(setup, threads=1)
    # A run makes millions of short-lived tuples; one collection after it is much cheaper than many during.
    gc.freeze()
    gc.disable()


def _keep_freed_memory() -> None:
    """glibc hands large arrays back to the kernel, and faulting them in again is a tenth of a run."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _play(events: Sequence[Event]) -> list[Outcome]:
    outcomes = list(_simulator.play(events))
    gc.collect()
    return outcomes
