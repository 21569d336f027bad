"""Run independent jobs on joblib's back ends, with progress, and outlive a worker's death."""

from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from functools import partial
from typing import Any, TypeVar

from ddmpc.arguments import as_count

T = TypeVar("T")


def run_jobs(
    jobs: Sequence[Callable[[], T]],
    n_jobs: int | None,
    progress: str | None = None,
    on_death: Callable[[int, Exception], T] | None = None,
) -> list[T]:
    """The result of each job, in order.

    A worker that dies takes the whole pool with it. The jobs that may have been running are then
    tried again one at a time, so that only one that kills its worker when alone is lost.

    Args:
        jobs: Functions of no arguments.
        n_jobs: As in `joblib.Parallel`.
        progress: The label of a progress bar on stderr, or None for no bar.
        on_death: Gives the result for a lost job, from its index and the pool's error. By
            default that error is raised.
    """
    import joblib
    from rich.console import Console
    from rich.progress import Progress

    if n_jobs is not None and n_jobs not in range(-1024, 0):
        as_count(n_jobs, "n_jobs, unless -1 for all cores,")
    workers, results = joblib.effective_n_jobs(n_jobs), dict[int, T]()
    bar = Progress(console=Console(stderr=True), redirect_stdout=False)
    task = bar.add_task(progress or "", total=len(jobs))

    def attempt(indices: list[int]) -> Exception | None:
        """Store the results as they come, and return the error if a worker dies."""
        try:
            for index, result in _completed([partial(_tag, i, jobs[i]) for i in indices], n_jobs):
                results[index] = result
                bar.update(task, completed=len(results))
        except Exception as error:
            # Dask's error goes by its name, since Dask may not be installed.
            if isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker":
                return error
            raise
        return None

    def unfinished() -> list[int]:
        return [index for index in range(len(jobs)) if index not in results]

    if progress:
        bar.start()
    try:
        while unfinished() and attempt(unfinished()):
            for index in unfinished()[:workers]:
                if death := attempt([index]):
                    if on_death is None:
                        raise death
                    results[index] = on_death(index, death)
        bar.update(task, completed=len(jobs))
    finally:
        if progress:
            bar.stop()
    return [results[index] for index in range(len(jobs))]


def _tag(index: int, job: Callable[[], T]) -> tuple[int, T]:
    return index, job()


def _completed(jobs: Sequence[Callable[[], Any]], n_jobs: int | None) -> Iterator[Any]:
    """The results, each as soon as the active back end can give it."""
    import joblib
    from joblib.parallel import MultiprocessingBackend, get_active_backend

    # Two of joblib's back ends wait for ever on a dead worker, so their pools are used directly.
    backend = get_active_backend()[0]
    if type(backend).__name__ == "DaskDistributedBackend":
        pool = backend.client.get_executor(pure=False, **backend.submit_kwargs)
    elif isinstance(backend, MultiprocessingBackend) and joblib.effective_n_jobs(n_jobs) > 1:
        pool = futures.ProcessPoolExecutor(min(joblib.effective_n_jobs(n_jobs), len(jobs)))
    else:
        order = "generator_unordered" if backend.supports_return_generator else "list"
        yield from joblib.Parallel(n_jobs, return_as=order)(joblib.delayed(job)() for job in jobs)
        return
    with pool:
        submitted = [pool.submit(job) for job in jobs]
        try:
            yield from (f.result() for f in futures.as_completed(submitted) if not f.exception())
            for future in submitted:
                future.result()  # Errors come last, when every result is safe.
        finally:
            for future in submitted:
                future.cancel()
