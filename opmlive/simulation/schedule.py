"""When a simulated participant does what. All of it follows from the time and a seed, however blocks are cut."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.simulation.behaviour import Behaviour
from opmlive.simulation.task import LEFT_HAND, PULSE, RIGHT_HAND, TONE, TONE_EVERY, Task, evoked_response

ACTION = (0.3, 3.0)  # s after its cue between which a hand is moved, or imagined to move
_RESPONSE_LASTS = 4.5  # s after a cue by which all that follows it is over
_BALANCED = 10  # successive trials that hold as many left as right cues
_TONE_JITTER = 0.4  # s; less than the tones' spacing, so that none falls on a cue


@dataclass(frozen=True, eq=False)
class Occurrence:
    """One blink, turn, beat or cue, as far as it reaches into a block."""

    number: int
    samples: slice  # of the block
    since: Floats  # (those samples,), s from the onset
    draws: Floats  # (8,), uniform on 0 to 1, for whatever varies between occurrences


@lru_cache(maxsize=1024)
def draws(seed: int, kind: str, number: int, count: int = 8) -> Floats:
    """Uniform numbers that belong to one occurrence."""
    return np.random.default_rng([seed, zlib.crc32(kind.encode()), number]).random(count)


@dataclass(frozen=True)
class Recurring:
    """Something that begins once in each `period`, within `jitter` of `offset`, and lasts `longest` at most, in s."""

    seed: int
    kind: str
    period: float
    longest: float
    jitter: float
    offset: float = 0.0

    def onset(self, number: int) -> float:
        return self.offset + number * self.period + self.jitter * draws(self.seed, self.kind, number)[-1]

    def within(self, times: Floats) -> Iterator[Occurrence]:
        """The occurrences that reach into `times`, which are in s and ascend."""
        if not len(times):
            return
        first = max(int((times[0] - self.offset - self.jitter - self.longest) // self.period) - 1, 0)
        for number in range(first, int((times[-1] - self.offset) // self.period) + 2):
            onset = self.onset(number)
            start, stop = np.searchsorted(times, (onset - 1e-9, onset + self.longest - 1e-9))
            if stop > start:
                since = times[start:stop] - onset
                yield Occurrence(number, slice(start, stop), since, draws(self.seed, self.kind, number))


class Cues(Recurring):
    """The cues for a hand. They fall between the tones, so that no two trigger codes add up."""

    has_triggers = True

    def onset(self, number: int) -> float:
        return TONE_EVERY * round(super().onset(number) / TONE_EVERY)

    def side(self, number: int) -> int:
        """-1 for the left hand, and 1 for the right."""
        block, place = divmod(number, _BALANCED)
        return -1 if np.argsort(draws(self.seed, "side", block, _BALANCED))[place] < _BALANCED // 2 else 1


class GivenCues(Cues):
    """Cues that come from a stimulus program. Each ends the response to the one before, and none has a trigger."""

    has_triggers = False

    def __init__(self) -> None:
        super().__init__(0, "cue", np.inf, _RESPONSE_LASTS, 0.0)
        self._given: list[tuple[float, int]] = []

    def give(self, time: float, side: int) -> None:
        """`time` is in s from the start, and not before any that was simulated."""
        self._given.append((time, side))

    def side(self, number: int) -> int:
        return self._given[number][1]

    def within(self, times: Floats) -> Iterator[Occurrence]:
        if self._given and len(times) and times[0] - self._given[-1][0] < self.longest:
            number = len(self._given) - 1
            yield Occurrence(number, slice(None), times - self._given[-1][0], draws(self.seed, self.kind, number))


class HandTask:
    """Tones, and cues for a hand, each at slightly irregular times."""

    def __init__(self, behaviour: Behaviour, seed: int, cues: Cues | None = None) -> None:
        self._fall = behaviour.mu_fall
        self.cues = cues or Cues(seed, "cue", behaviour.trial, _RESPONSE_LASTS, jitter=TONE_EVERY, offset=3.0)
        self._tones = Recurring(seed, "tone", TONE_EVERY, 0.4, _TONE_JITTER, (TONE_EVERY - _TONE_JITTER) / 2)

    def at(self, times: Floats) -> Task:
        triggers, response, rhythm = np.zeros(len(times)), np.zeros(len(times)), np.ones((len(times), 2))
        for tone in self._tones.within(times):
            triggers[tone.samples] += TONE * (tone.since < PULSE - 1e-9)
            response[tone.samples] += evoked_response(tone.since)
        for cue in self.cues.within(times):
            left = self.cues.side(cue.number) < 0
            if self.cues.has_triggers:
                triggers[cue.samples] += (LEFT_HAND if left else RIGHT_HAND) * (cue.since < PULSE - 1e-9)
            rhythm[cue.samples, int(left)] -= self._fall * plateau(cue.since, *ACTION, ramp=0.3)
        return Task(triggers, response, rhythm)


def plateau(times: Floats, start: float, stop: float, ramp: float) -> Floats:
    """Rises from 0 at `start` to 1 within `ramp`, and is back at 0 by `stop`, with the least jerk."""
    rise = np.clip(np.minimum(times - start, stop - times) / ramp, 0, 1)
    return rise**3 * (10 - 15 * rise + 6 * rise**2)
