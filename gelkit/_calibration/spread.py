"""How far the estimate of a change may stray, whether or not its standard error allows for serial correlation."""

import numpy as np
from scipy import special

from gelkit._calibration.dependence import Dependence
from gelkit._stability.sides import Pair


def student_factor(df: float) -> float:
    """By which Student's law widens a 95% interval."""
    return special.stdtrit(max(df, 1.0), 0.975) / special.ndtri(0.975)


def over_time(pair: Pair, gradient: np.ndarray) -> float:
    """The standard deviation of gradient' (before, after), from an autoregression of the blocks' influence on it.

    It is raised for what a short sample hides: the rows' leverage, the bias of the root, and the noise in it all.
    """
    is_before, p = pair.is_before, np.count_nonzero(pair.cov.diagonal()) // 2  # fixed ones cost nothing
    blocks = np.array([is_before.sum(), (~is_before).sum()])
    rows = np.array([pair.rows_before, pair.ends[-1] - pair.rows_before])
    inflation = np.maximum(rows / np.maximum(rows - p, 1), blocks / np.maximum(blocks - 1, 1))
    series = gradient @ pair.influence * inflation.repeat(blocks)
    squares = np.add.reduceat(series**2, [0, blocks[0]])
    if not squares.sum() > 0:
        return 0.0
    count = squares.sum() ** 2 / (squares**2 / blocks).sum()  # Welch's, since the shorter side weighs more

    # Both sides have a say in the dependence, by their lengths.
    levels = np.sqrt(squares / blocks).repeat(blocks)
    dependence = Dependence.fit((series / np.where(levels > 0, levels, 1.0))[None])
    partials, total = dependence.partials[0].copy(), blocks.sum()
    # The root's bias after two means and a date (Kendall, 1954).
    partials[0] += (3 * (1 + max(partials[0], 0)) + 2 * partials[0]) / total
    partials = np.minimum(partials, 1 - 2 / (total + 2))
    ratio = max(((1 + partials) / (1 - partials)).prod(), 1.0)
    df = 1 / (1 / count + 2 * ((partials != 0) / (1 - partials**2)).sum() / total)  # Satterthwaite's
    return (squares.sum() * ratio) ** 0.5 * student_factor(df)
