"""Where a response comes from: for each of a few sources, the probability of every candidate.

One source at a time is fitted, with the others counted as noise of the shape that they are believed to have, as in
the sum of single effects of Wang et al. (2020). Sources are added for as long as the patterns call for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.placement.responses import Response

# The share of a pattern's power that even the right candidate misses, because the head is not the modelled one.
# Without it, a clean average would make us certain of the wrong place.
PATTERN_ERROR = 0.2
_MOST_SOURCES = 4  # in one response; a few sensors cannot tell more apart
_EVIDENCE = 3.0  # the log of the Bayes factor for which a further source is believed
_ROUNDS = 3  # times that each source is fitted again given the others, since the first fit saw them as one


@dataclass(frozen=True, eq=False)
class _Pattern:
    """One pattern of one run, in that run's whitened space."""

    values: Floats  # (dimensions,)
    error: Floats  # (dimensions, dimensions): the covariance of noise and of the head's error
    candidates: Floats  # (candidates, dimensions)


@dataclass(frozen=True, eq=False)
class _Source:
    probabilities: Floats  # (candidates,)
    evidence: float
    shapes: list[Floats]  # for each pattern, the second moment of this source's part in it


def locate(responses: Sequence[Response], fields: Floats, prior: Floats, brain: Floats) -> list[Floats]:
    """The probabilities (candidates,) of each source behind the responses of several runs to one task.

    Parameters
    ----------
    fields : (candidates, helmet channels), at any scale.
    prior : (candidates,), which sums to 1.
    brain : (helmet channels, helmet channels). The covariance of the brain's fields, which the head's error shares.
    """
    visits = np.bincount(np.concatenate([response.rows for response in responses]))
    patterns = [pattern for response in responses for pattern in _patterns(response, fields, brain, visits)]
    sources = [_fit(patterns, prior, [])]
    while len(sources) < _MOST_SOURCES:
        more = [*sources, _fit(patterns, prior, sources)]
        for _ in range(_ROUNDS):
            for index in range(len(more)):
                more[index] = _fit(patterns, prior, more[:index] + more[index + 1 :])
        if min(source.evidence for source in more) < _EVIDENCE:
            break
        sources = more
    return [source.probabilities for source in sources]


def _patterns(response: Response, fields: Floats, brain: Floats, visits: Ints) -> list[_Pattern]:
    rows, filters = response.rows, response.filters
    smooth = brain[np.ix_(rows, rows)]
    shape = filters @ (smooth + np.diag(np.diag(smooth))) @ filters.T  # the head errs smoothly, each sensor by itself
    # The head is wrong in the same way in every run, so measuring a channel again does not average that away.
    shape *= PATTERN_ERROR * visits[rows].mean() / np.trace(shape)
    candidates = fields[:, rows] @ filters.T
    noise = np.eye(len(filters))
    return [_Pattern(values, noise + (values @ values) * shape, candidates) for values in response.patterns.T]


def _fit(patterns: list[_Pattern], prior: Floats, others: list[_Source]) -> _Source:
    """One source beside `others`. Its amplitude is free in each pattern."""
    log_posterior, amplitudes = np.log(prior), []
    for index, pattern in enumerate(patterns):
        covariance = pattern.error + sum(other.shapes[index] for other in others)
        weighted = pattern.candidates @ np.linalg.inv(covariance)
        matches = weighted @ pattern.values
        norms = np.maximum((weighted * pattern.candidates).sum(axis=1), np.finfo(float).tiny)
        price = np.log1p(pattern.values @ np.linalg.solve(pattern.error, pattern.values))  # of a free amplitude
        log_posterior += (matches**2 / norms - price) / 2
        amplitudes.append(matches / norms)
    odds = np.exp(log_posterior - log_posterior.max())
    probabilities = odds / odds.sum()
    shapes = [
        (pattern.candidates.T * (probabilities * amplitude**2)) @ pattern.candidates
        for pattern, amplitude in zip(patterns, amplitudes, strict=True)
    ]
    return _Source(probabilities, float(log_posterior.max() + np.log(odds.sum())), shapes)
