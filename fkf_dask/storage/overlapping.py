"""Run several requests at once in threads, so that remote storage's latency is paid only once."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def overlapped(call: Callable[[T], R], items: Iterable[T], ahead: int) -> Iterator[R]:
    """Yield `call(item)` for each item in order, while threads already run the next calls.

    Up to `ahead` later calls are under way while each result is in use. With 0, it is plain `map`.
    """
    if not ahead:
        yield from map(call, items)
        return
    started: deque[Future[R]] = deque()
    with ThreadPoolExecutor(ahead + 1) as threads:
        for item in items:
            started.append(threads.submit(call, item))
            if len(started) > ahead:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
