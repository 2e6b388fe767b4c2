"""A progress bar for work that turns out to be long, where somebody can see it."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any

_PATIENCE = 2.0  # seconds


def progress(results: Iterable[Any], total: int, label: str) -> Iterator[Any]:
    began = time.monotonic()
    iterator = iter(results)
    for done, result in enumerate(iterator, 1):
        yield result
        if label and done < total and time.monotonic() - began > _PATIENCE and _watched():
            from tqdm import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
            yield from tqdm(iterator, label, total, initial=done, leave=False, bar_format=layout)


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
