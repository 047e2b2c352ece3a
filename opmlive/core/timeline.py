"""Makes another program's timestamps fit to use: evenly spaced, rising, and on this machine's clock."""

from collections.abc import Callable

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk
from opmlive.core.clock import PAUSE, GapFinder

_AHEAD, _BEHIND = 1.0, 2.0  # s by which a first timestamp may be off, and still be on our clock
_TOO_YOUNG = 0.05  # s; no delay makes samples seem younger than usual, so that is the clock's doing
_PURE_STEP = 0.5  # s; if arrivals bear out a jump to within this, nothing was lost with it
_DRIFT = 0.1  # s by which a clock may wander from ours before it is called wrong
_AGE_WINDOW, _STAMP_WINDOW = 5.0, 2.0  # s; each holds some sample that came promptly
_STEERING = 1.0  # s over which an error is corrected
_MOST_SLEW = 0.4  # so that no step looks like a missing sample
_GLANCE, _LONG_LOOK = 0.05, 0.5  # s to wait for the samples that tell a stall from a loss


class _Least:
    """The least of the values in this window of time and the one before."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._end = seconds, -np.inf
        self._earlier = self._present = np.inf
        self.windows = 0

    @property
    def value(self) -> float:
        return min(self._earlier, self._present)

    def note(self, value: float, time: float) -> bool:
        """Returns whether a window has just ended."""
        if value < self._present:
            self._present = value
        if time < self._end:
            return False
        self._earlier, self._present, self._end = self._present, value, time + self._seconds
        self.windows += 1
        return True


class Timeline:
    """One connection's timestamps. Those that keep to a grid on our clock pass unchanged.

    A sample is stamped and delivered late by a varying amount, but never early. So the promptest stamps say where the
    grid lies, and the least age on arrival says whether the sender's clock is still ours.

    `opened` is the time before which nothing was sent. `warn` takes a message and the clock's error in seconds.
    `behind` tells whether samples are waiting for us, in which case their age says nothing of the sender.
    """

    def __init__(
        self, sfreq: float, opened: float, warn: Callable[[str, float], None], behind: Callable[[], bool]
    ) -> None:
        self._period, self._opened, self._warn, self._behind = 1 / sfreq, opened, warn, behind
        self._gaps = GapFinder(sfreq)
        self._count = 0  # samples so far, with the lost ones
        self._shift = 0.0  # added to the sender's stamps, to undo its clock's steps
        self._stamp = self._time = 0.0  # the last sample's shifted stamp, and the time that it was given
        self._error = 0.0  # that time less that stamp
        self._ages = _Least(_AGE_WINDOW)  # on arrival, by the shifted stamps
        self._starts = _Least(_STAMP_WINDOW)  # the time of sample 0, by each shifted stamp
        self._usual_age = np.inf
        self._by_arrival = False  # whether the sender's clock runs apart from ours
        self._unchanged = False  # whether the last sample kept its stamp

    def passes(self, times: Floats, now: float) -> bool:
        """Whether these stamps are right as they are. If so they have been taken in; if not, `place` them."""
        if not (self._unchanged and self._gaps.follows(times)):
            return False
        self._count += len(times)
        self._stamp = self._time = times.item(-1)
        if self._ages.note(now - self._stamp, now):
            self._check_drift()
        return True

    def patience(self, times: Floats) -> float:
        """For how many seconds since these samples came it is worth adding to them, before they are placed."""
        if not self._count:
            return _GLANCE
        jump = times.item(-1) + self._shift - self._stamp - len(times) * self._period
        first_second = self._count * self._period < 1  # a grid may still be chance
        if abs(jump) < PAUSE and not (first_second and self._gaps.even):
            return 0.0
        verdict = self._gaps.judge(times + self._shift)
        if verdict.doubt:
            return _LONG_LOOK
        return _GLANCE if verdict.losses or jump < -PAUSE else 0.0

    def place(self, data: Floats, times: Floats, now: float) -> list[Chunk]:
        """The samples as chunks without gaps inside. `now` is when the last of them came."""
        if not self._count:
            self._check_first(times, now)
        stamps = self._undo_step(times + self._shift, now)
        self._stamp = stamps.item(-1)
        if self._ages.note(now - self._stamp, now):
            self._check_drift()
        return [self._steer(chunk) for chunk in self._gaps.split(data, stamps)]

    def _check_first(self, times: Floats, now: float) -> None:
        if not self._opened - _BEHIND < times[0] < now + _AHEAD:
            error = times.item(-1) - now
            self._shift, self._usual_age, self._by_arrival = -error, 0.0, True
            self._warn(f"are {error:+.1f} s from the LSL clock, so samples are timed by their arrival", error)
        self._stamp = self._time = times.item(0) + self._shift - self._period

    def _undo_step(self, stamps: Floats, now: float) -> Floats:
        """A jump in the stamps is the clock's if arrivals did not jump with it."""
        usual = self._ages.value if self._count else 0.0
        jumps = np.diff(stamps, prepend=self._stamp) - self._period
        error = stamps.item(-1) - (now - usual)  # how far ahead of the arrivals the stamps have got
        index = int(jumps.argmax() if error > 0 else jumps.argmin())
        jump = jumps.item(index)
        lasting = stamps.item(-1) - self._time - self._bias - len(stamps) * self._period  # unlike a burst's jump
        ahead = min(jump, lasting) > PAUSE and error - max(usual, 0) > _TOO_YOUNG
        back = jump < -PAUSE and max(lasting, error) < jump / 2
        if not (ahead or back):
            return stamps
        step = jump if abs(jump - error) < _PURE_STEP else error
        self._shift -= step
        stamps[index:] -= step
        self._warn(f"stepped by {step:+.3f} s while its samples went on, and were put back on the LSL clock", step)
        return stamps

    def _check_drift(self) -> None:
        if self._by_arrival or self._ages.windows < 2 or self._behind():
            return
        age = self._ages.value
        if self._usual_age == np.inf:
            self._usual_age = age
        elif abs(age - self._usual_age) > _DRIFT and abs(age) > abs(self._usual_age):
            self._by_arrival, self._unchanged = True, False
            drift = self._usual_age - age
            self._warn(f"have drifted {drift:+.2f} s from the LSL clock, so samples are timed by their arrival", drift)

    @property
    def _bias(self) -> float:
        """What must be added to the shifted stamps to follow the arrivals."""
        return self._ages.value - self._usual_age if self._by_arrival and self._ages.windows else 0.0

    def _steer(self, chunk: Chunk) -> Chunk:
        """Even timestamps that go on from the last, and head for where the stamps say they belong."""
        samples, period, stamps = len(chunk), self._period, chunk.times
        counts = self._count + chunk.lost + np.arange(samples)
        if self._unchanged:  # `passes` has no time for this
            self._starts = _Least(_STAMP_WINDOW)
            self._starts.note(self._time - (self._count - 1) * period, self._time)
        self._starts.note(float((stamps - counts * period).min()), stamps.item(-1))
        target = self._bias + (stamps.item(-1) if self._gaps.even else self._starts.value + counts.item(-1) * period)
        steps = chunk.lost + np.arange(1, samples + 1)
        previous = self._time if self._count else target - samples * period
        on_track = abs(self._error) < 0.01 * period
        if self._gaps.even and on_track and not self._by_arrival:
            times = stamps
        else:
            span = steps.item(-1) * period
            slew = (target - previous - span) / max(span, _STEERING)
            times = previous + steps * period * (1 + min(max(slew, -_MOST_SLEW), _MOST_SLEW))
        self._unchanged = times is stamps and not self._shift
        self._count, self._time = counts.item(-1) + 1, times.item(-1)
        self._error = self._time - stamps.item(-1)
        return Chunk(chunk.data, times, chunk.lost)
