"""What every family of tests hands to its report."""

import dataclasses
from typing import Literal


@dataclasses.dataclass(frozen=True)
class Statistic:
    """How to read one named path."""

    name: str
    process: Literal["bridge", "overid"]
    df: int
