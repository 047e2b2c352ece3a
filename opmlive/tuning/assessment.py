"""Tuning under cross-validation, and the verdict on whether what separates the conditions is the brain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.tuning.contrasts import Contrast
from opmlive.tuning.separation import Separation
from opmlive.tuning.sources import RegionFields, Source, SourceFinder

LEVEL = 0.04  # the most that the chance of a false claim may be, over all bands and the evoked response together
_SUSPECT = 0.05  # the p-value below which an artefact is allowed for
_RIVAL_MARGIN = 0.1  # of accuracy: about its uncertainty with forty trials
Verdict = Literal["separates", "none", "artefact"]


class RegionTuner:
    """One band, or the evoked response. `untuned` (channels, regions) serves where a region shows no source."""

    def __init__(self, contrast: Contrast, fields: RegionFields, untuned: Floats) -> None:
        self.contrast, self.untuned, self._fields = contrast, untuned, fields
        self._finder = SourceFinder(fields, contrast.whitening)

    def sources(self, labels: Ints, train: Bools) -> list[Source | None]:
        """Each has the sign of the region's untuned current."""
        sources = self._finder.find(self.contrast.evidence(labels, train))
        pairs = zip(sources, self.untuned.T, strict=True)
        return [source.flipped() if source and source.pattern @ before < 0 else source for source, before in pairs]

    def differs_in_the_eyes(self, labels: Ints) -> bool:
        """Whether a pattern in which the conditions differ most, wherever it comes from, looks like the eyes'."""
        forms = self.contrast.evidence(labels, np.ones(len(labels), dtype=bool))
        patterns = (self.contrast.whitening.back @ np.linalg.eigh(form)[1][:, -1] for form in forms)
        return any(map(self._fields.is_of_the_eyes, patterns))

    def weights(self, sources: Sequence[Source | None]) -> Floats:
        pairs = zip(sources, self.untuned.T, strict=True)
        return np.column_stack([source.weights if source else before for source, before in pairs])


@dataclass(frozen=True, eq=False)
class Assessment:
    """`sources` come from all trials, and the separations from folds in which all was tuned anew."""

    sources: list[Source | None]
    together: Separation  # by all regions
    untuned: Separation
    regions: list[Separation]  # by each alone


def assess(tuner: RegionTuner, labels: Ints, folds: Sequence[Bools]) -> Assessment:
    contrast = tuner.contrast
    tuned = [contrast.features(tuner.weights(tuner.sources(labels, train)), labels, train) for train in folds]
    untuned = [contrast.features(tuner.untuned, labels, train) for train in folds]
    regions = range(tuner.untuned.shape[1])
    return Assessment(
        sources=tuner.sources(labels, np.ones(len(labels), dtype=bool)),
        together=Separation.of(tuned, labels, folds),
        untuned=Separation.of(untuned, labels, folds),
        regions=[Separation.of([each[:, region] for each in tuned], labels, folds) for region in regions],
    )


def separate_anywhere(contrasts: Sequence[Contrast], labels: Ints, folds: Sequence[Bools]) -> Separation:
    """By the patterns that differ most, wherever they come from. This is for artefacts, which have no head model."""

    def features(contrast: Contrast, train: Bools) -> Floats:
        directions = np.column_stack([np.linalg.eigh(form)[1][:, -1] for form in contrast.evidence(labels, train)])
        return contrast.features(contrast.whitening.forward.T @ directions, labels, train).reshape(len(labels), -1)

    return Separation.of([np.hstack([features(each, train) for each in contrasts]) for train in folds], labels, folds)


def suspects(artefacts: Mapping[str, Separation]) -> dict[str, Separation]:
    """The artefacts that may follow the conditions."""
    return {name: each for name, each in artefacts.items() if each.p_value() < _SUSPECT}


def judge(
    separation: Separation, artefacts: Mapping[str, Separation], tests: int, rival: Separation | None = None
) -> Verdict:
    """`tests` is the number of separations that are judged at once.

    `rival` is what an artefact's pattern achieves in the same measure. About as much makes it the likelier cause.
    """
    if separation.p_value() > LEVEL / tests:
        return "none"
    if rival and rival.accuracy > separation.accuracy - _RIVAL_MARGIN:
        return "artefact"
    return "artefact" if separation.p_value(list(suspects(artefacts).values())) > LEVEL else "separates"
