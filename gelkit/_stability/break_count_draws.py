"""The null distributions of the tests for several breaks, from samples that have the null's breaks and no others.

A regression keeps its regressors and flips the signs of its residuals (Hansen, 2000). Any other model draws rows of
moments within each regime. Every draw is searched as the sample was, with the sample's bandwidth.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gelkit._estimation.full_sample import FullSample, try_all_rows
from gelkit._model.contract import Contract
from gelkit._model.model import Model, contract_of
from gelkit._progress import progress
from gelkit._stability.bootstrap import block_length
from gelkit._stability.multiple_breaks import Found, Search
from gelkit._stability.partial_change import loss_of, search_of
from gelkit._stability.partitions import Partition

_FIRST_ROUND = 99  # draws, after which tests that are far from rejecting get no more


class Draws(NamedTuple):
    """(most, reps), with NaN for a draw that failed or was not needed."""

    sup_f: np.ndarray
    sequential: np.ndarray


def draws(search: Search, found: Found, reps: int, seed: int) -> Draws:
    most, rng = len(found.sup_f), np.random.default_rng(seed)

    def against_none(drawn: Search) -> np.ndarray:
        partitions = drawn.loss.best(drawn.shortest, most) if drawn.loss else None
        return drawn.against_none(most, partitions)

    def under(edges: Partition, statistics: Callable[[Search], np.ndarray], observed: np.ndarray) -> np.ndarray:
        values, resample = np.full((len(observed), reps), np.nan), _resampler(search.full, found, edges)
        for i in progress(range(reps), reps, "Bootstrap"):
            if i == _FIRST_ROUND and ((values >= observed[:, None]).sum(axis=1) > 20)[~np.isnan(observed)].all():
                break
            if (full := _refit(search.full, resample(rng))).ok:
                loss = loss_of(full, search.changing, exact=False)
                values[:, i] = statistics(search_of(full, loss, search.shortest, search.debias, search.changing))
        return values

    sup_f, sequential = under(found.partitions[0], against_none, found.sup_f), np.full((most, reps), np.nan)
    for k in np.flatnonzero(~np.isnan(found.sequential))[1:]:
        edges = found.partitions[k]
        sequential[k] = under(edges, lambda drawn: drawn.one_more(edges), found.sequential[[k]])[0]  # noqa: B023
    return Draws(sup_f, sequential)


def _resampler(full: FullSample, found: Found, edges: Partition) -> Callable[[np.random.Generator], Contract]:
    model, block, t = full.problem.model, int(block_length(full.problem)), np.arange(edges[-1])
    regimes = list(itertools.pairwise(edges))
    thetas = found.fits[found.partitions.index(edges)].solution.x
    if (regression := model.regression) is not None and not model.bounded:
        fitted = np.concatenate([regression.x[a:b] @ theta for (a, b), theta in zip(regimes, thetas, strict=True)])
        groups = t // block if full.sample.clusters is None else full.sample.clusters

        def with_flipped_signs(rng: np.random.Generator) -> Contract:
            signs = 2 * rng.integers(2, size=len(t))[groups] - 1
            return contract_of(Model.ols(fitted + signs * (regression.y - fitted), regression.x))

        return with_flipped_signs

    begins, lengths = (np.repeat(x, np.diff(edges)) for x in (edges[:-1], np.diff(edges)))
    means = [full.sample.raw_at(theta)[:, a:b].mean(axis=1) for (a, b), theta in zip(regimes, thetas, strict=True)]
    centres, within = np.repeat(means, np.diff(edges), axis=0).T, t - begins

    def with_drawn_rows(rng: np.random.Generator) -> Contract:
        firsts = (rng.random(len(t)) * lengths).astype(int)[t - within % block]
        return model.resample(begins + (firsts + within % block) % lengths, centres)

    return with_drawn_rows


def _refit(full: FullSample, model: Contract) -> FullSample:
    sample = dataclasses.replace(full.sample, moments=model.moments, arrays=model.arrays).prepared()
    estimation = full.estimation.replace(sample=sample, start=full.estimate.solution.first)
    return try_all_rows(dataclasses.replace(full.problem, model=model, estimation=estimation))
