"""A progress line on standard error, for work that turns out to be long."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY = 1.5  # seconds; a shorter fit shows nothing


@contextmanager
def progress(label: str, show: bool | None, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield `update(text, done=1)`. By default the line shows only on a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if show is None else show):
        yield lambda text, done=1: None
        return
    from tqdm import tqdm

    layout = None if total else "{desc} [{elapsed}{postfix}]"
    bar = tqdm(desc=label, total=total, bar_format=layout, delay=0 if show else _DELAY, leave=False, miniters=0)
    finished = threading.Event()

    def tick() -> None:  # keeps the clock moving through a long compilation or iteration
        while not finished.wait(0.5):
            bar.update(0)

    def update(text: str, done: int = 1) -> None:
        bar.set_postfix_str(text, refresh=False)
        bar.update(done)

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield update
    finally:
        finished.set()
        ticker.join()
        bar.close()
