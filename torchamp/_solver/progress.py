"""The progress bar of `recover`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple


class Bar(NamedTuple):
    """Counts the signals that have stopped. A second try counts anew. Without `tqdm` it is mute."""

    tqdm: Any = None

    def expect(self, signals: int) -> None:
        if self.tqdm is not None:
            self.tqdm.total += signals

    def show(self, iteration: int, stopped: int) -> None:
        if self.tqdm is not None:
            self.tqdm.set_postfix_str(f"iteration {iteration}", refresh=False)
            self.tqdm.update(stopped)


@contextmanager
def progress_bar(shown: bool) -> Iterator[Bar]:
    if not shown:
        yield Bar()
        return
    from tqdm.auto import tqdm

    with tqdm(total=0, unit="signal", miniters=0, leave=None) as bar:
        yield Bar(bar)
