"""Runs the missing results in worker processes."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ..plugin.switch import disable
from .cases import Case
from .measure import Result, measure
from .store import Store

DIED = "the worker process died (out of memory?)"
WARM_UP = Case(
    "warm-up", "", "Li 0 0 0; H 0 0 1.6", "Angstrom", 0, 0, "sto-3g", None, "RKS", "pbe0", grid_level=0
)


def run(store: Store, cases: list[Case], mixers: list[str], jobs: int) -> None:
    """Each job has a pool of its own, so that a crash is charged to the run that caused it."""
    pairs = [(case, mixer) for case in cases for mixer in mixers]
    todo = [(c, m) for c, m in pairs if _is_open(store.results.get((c.name, m)))]
    settings = store.settings
    others = set(multiprocessing.active_children())
    idle = [_pool(settings["threads"]) for _ in todo[:jobs]]
    running: dict[Future[Result], tuple[ProcessPoolExecutor, Result]] = {}
    try:
        with tqdm(total=len(pairs), initial=len(pairs) - len(todo), unit="run", disable=None) as progress:
            while todo or running:
                while todo and idle:
                    (case, mixer), pool = todo.pop(0), idle.pop()
                    future = pool.submit(measure, case, mixer, settings["conv_tol"], settings["max_cycle"])
                    running[future] = pool, Result(case.name, mixer, error=DIED)
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    pool, result = running.pop(future)
                    try:
                        result = future.result()
                    except BrokenProcessPool:
                        pool = _pool(settings["threads"])
                    idle.append(pool)
                    store.add(result)
                    progress.update()
    except BaseException:  # Ctrl-C too: a job that may take hours is not waited for
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        raise
    finally:
        for pool in [*idle, *(pool for pool, _ in running.values())]:
            pool.shutdown()


def _is_open(result: Result | None) -> bool:
    """A run that was killed, or ran out of memory, may well succeed another time."""
    return result is None or result.error == DIED or "MemoryError" in (result.error or "").partition(":")[0]


def _pool(threads: int) -> ProcessPoolExecutor:
    # Spawned, because OpenMP does not survive a fork.
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker, (threads,))


def _start_worker(threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_follow_parent, daemon=True).start()
    disable()  # under python -m pyscf_crop, the baselines would get our solvers too
    measure(WARM_UP, "accelerate", 1e-6, 10)  # so that no contender pays for loading libraries
    threadpool_limits(threads)


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
