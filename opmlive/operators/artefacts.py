"""What has been learnt of a participant's artefacts, as averages over time."""

from dataclasses import dataclass, fields

import numpy as np

from opmlive.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Artefacts:
    """Each is zero where there has been no such thing. The field names are keys of the operators' file."""

    strong: Floats  # (channels, channels): the shape of the bursts that were stronger than any brain
    eyes: Floats  # (channels, channels): that of blinks and saccades
    heart: Floats  # (channels, channels), T²: the heartbeat's patterns
    references: Floats  # (reference sensors, channels): the regression of the channels on them
    taps: Floats  # (taps, channels, taps, channels), T²: see `slow.LowPasses`. A large array has no taps
    strong_share: float = 0.0  # of the time, in which there were strong bursts

    def heart_patterns(self) -> Floats:
        """(channels, some), T."""
        if not self.heart.any():
            return self.heart[:, :0]
        powers, vectors = np.linalg.eigh(self.heart)
        return (vectors * np.sqrt(np.abs(powers)))[:, powers > 1e-6 * powers[-1]]

    def take(self, kept: Ints) -> "Artefacts":
        """For other channels, which were these ones here, or -1. Nothing is known of those."""
        known = kept >= 0
        both = np.outer(known, known)
        strong, eyes, heart = (matrix[np.ix_(kept, kept)] * both for matrix in (self.strong, self.eyes, self.heart))
        taps = self.taps[:, kept][..., kept] * known.all()
        return Artefacts(strong, eyes, heart, self.references[:, kept] * known, taps, self.strong_share)

    def blended(self, other: "Artefacts", share: float) -> "Artefacts":
        """The average over two stretches of data, of which the `other` makes this share."""
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        strong, eyes, heart, references, taps, strong_share = (
            (1 - share) * own + share * others for own, others in pairs
        )
        if not (self.taps.any() and other.taps.any()):
            taps = self.taps + other.taps
        return Artefacts(strong, eyes, heart, references, taps, strong_share)
