"""Progress on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress_bar(shown: bool, total: int, **style: Any) -> Iterator[Callable[[int], object]]:
    """A function that changes the count, which is kept within its bounds. Only a bar that is `shown` needs tqdm."""
    if not shown:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, **style) as bar:
        yield lambda change: bar.update(min(max(bar.n + change, 0), total) - bar.n)
