"""Which channels can be trusted now, judged on raw samples a quarter of a second at a time."""

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.operators.out_of_band import WINDOW

_BROKEN_SHARE = 0.1  # of a window; fewer bad samples are only repaired
# A channel is noisy when it exceeds the median channel this many times, and a floor that no sound sensor
# reaches. Hiss is measured by second differences, which brain and room barely reach; swing by variance.
_HISS_RATIO, _HISS_FLOOR = 6.0, 40e-15  # T/√Hz
_SWING_RATIO, _SWING_FLOOR = 20.0, 20e-12  # T
_SHARED = 0.6  # correlation with a sound channel, from which hiss is a real field
_HISS_SAMPLES = 256  # enough to measure it to a few percent
# A channel rails when it rests on its highest or lowest value, in a window in which it also swings widely.
_RAIL_TIME, _RAIL_SWING, _RAIL_FLOOR = 0.012, 20e-12, 2e-10  # s, T, T
_MARGIN = 1.5  # a bad channel must pass by this much more to count as well
_PATIENCE, _MOST_PATIENCE = 12, 240  # good windows before a channel returns; doubled by each early relapse
_BEGINNING = 3  # windows, within which a fault that was there from the start is found
REASONS = ("", "vanished", "nan", "saturated", "jumped", "flat", "noisy")
_FLAT, _NOISY = REASONS.index("flat"), REASONS.index("noisy")


class Health:
    """`faults` holds an index into REASONS for each channel: 0 when it is good."""

    def __init__(self, limits: Floats, gains: Floats, sfreq: float) -> None:
        """`limits` are in the source's units, which `gains` turn into tesla."""
        self.window = max(round(WINDOW * sfreq), 8)
        self.faults = np.zeros(len(limits), dtype=int)
        self.first_faults, self._judged = self.faults, 0  # as they were found in the beginning
        self.all_flat = False
        self.rails: Floats = np.zeros(len(limits))  # T: where each railed in the last window, below its limit, or 0
        self._limits, self._gains = limits, np.abs(gains)
        self._rail_samples = max(round(_RAIL_TIME * sfreq), 5)
        self._hiss_floor = _HISS_FLOOR * np.sqrt(6 * sfreq / 2)
        self._samples = np.zeros((self.window, len(limits)), "f4")
        self._filled, self._held = 0, False
        self._repairs = np.zeros(len(limits))
        self._was_noisy = np.zeros(len(limits), dtype=bool)
        self._good_for = np.full(len(limits), 10 * _MOST_PATIENCE)
        self._patience = np.full(len(limits), _PATIENCE)

    def carry_on(self, previous: "Health", origins: Ints) -> None:
        """Go on from another array's health. `origins` holds each channel's index there, or -1."""
        stayed = origins >= 0
        self.faults[stayed] = previous.faults[origins[stayed]]
        self._good_for[stayed] = previous._good_for[origins[stayed]]
        self._patience[stayed] = previous._patience[origins[stayed]]

    def begin_with(self, faults: Ints) -> None:
        """Take channels out before the first sample, for faults that a look ahead has found."""
        self.faults = faults.copy()
        self._good_for[faults > 0] = 0

    def hold(self) -> None:
        """Pass no judgement on the present window."""
        self._held = True

    def feed(self, raw: Floats, repaired: Bools | None) -> bool:
        """Take up to a window of samples. Returns whether a window ended, and so `faults` is fresh."""
        room = self.window - self._filled
        if len(raw) > room:
            self.feed(raw[:room], None if repaired is None else repaired[:room])
            self.feed(raw[room:], None if repaired is None else repaired[room:])
            return True
        if repaired is None:
            self._samples[self._filled : self._filled + len(raw)] = raw
        else:
            self._samples[self._filled : self._filled + len(raw)] = np.clip(raw, -1e9, 1e9)
            self._repairs += repaired.sum(axis=0)
        self._filled += len(raw)
        if self._filled < self.window:
            return False
        if not self._held:
            with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
                self._decide(self._judge())
        self._filled, self._held = 0, False
        self._repairs[:] = 0
        return True

    def _judge(self) -> np.ndarray:
        """What is wrong with each channel in this window alone."""
        samples, found = self._samples, np.zeros(len(self.faults), dtype=int)
        low, high = samples.min(axis=0), samples.max(axis=0)
        tolerated = np.where(self.faults > 0, 0, _BROKEN_SHARE * self.window)
        found[self._repairs > tolerated] = REASONS.index("jumped")
        spoilt = ~((high < self._limits) & (low > -self._limits))
        for channel in np.flatnonzero(spoilt):
            missing = int(np.isnan(samples[:, channel]).sum())
            saturated = int((np.abs(samples[:, channel]) >= self._limits[channel]).sum())
            if missing + saturated > tolerated[channel]:
                reason = "vanished" if missing == self.window else "nan" if missing > saturated else "saturated"
                found[channel] = REASONS.index(reason)

        flat = (low == high) & ~spoilt
        # If nothing moves, the source has stalled or is synthetic, and no channel is better than another.
        self.all_flat = bool(flat.all())
        if not self.all_flat:
            found[flat] = _FLAT
        self.rails = self._find_rails(low, high, ~(flat | spoilt))
        found[self.rails > 0] = REASONS.index("saturated")
        alive = ~(flat | spoilt) & (self._repairs == 0) & (self.rails == 0)
        if alive.sum() >= 3:
            found[self._noisy((high - low) * self._gains / 4, alive)] = _NOISY
        return found

    def _find_rails(self, low: Floats, high: Floats, among: Bools) -> Floats:
        rails, run = np.zeros(len(low)), self._rail_samples
        swinging = among & ((high - low) * self._gains > _RAIL_SWING)
        if not swinging.any():
            return rails
        sparse = self._samples[:: run // 2]  # any run shows in two of these in a row
        resting = sparse[1:] == sparse[:-1]
        resting &= ~resting[:, among].all(axis=1, keepdims=True)  # that is a source which repeats a sample
        for extreme in (low, high):
            suspects = swinging & (np.abs(extreme) * self._gains > _RAIL_FLOOR)
            suspects &= (resting & (sparse[1:] == extreme)).any(axis=0)
            for channel in np.flatnonzero(suspects):
                there = self._samples[:, channel] == extreme[channel]
                if np.convolve(there, np.ones(run)).max() >= run:
                    rails[channel] = abs(extreme[channel]) * self._gains[channel]
        return rails

    def _noisy(self, swing: Floats, alive: Bools) -> Bools:
        to_picotesla = (self._gains * 1e12).astype("f4")  # tesla squared would underflow
        bends = np.diff(self._samples[-_HISS_SAMPLES:], 2, axis=0) * to_picotesla
        hiss = np.sqrt(np.einsum("tc,tc->c", bends, bends) / len(bends)).astype(float) * 1e-12
        ease = np.where(self.faults > 0, _MARGIN, 1.0)
        noisy = hiss * ease > max(_HISS_RATIO * np.median(hiss[alive]), self._hiss_floor)
        quiet = alive & ~noisy
        if noisy.any() and quiet.any():  # what sound channels see too is a real field
            shared = np.abs(bends[:, noisy].T @ bends[:, quiet]) / np.outer(hiss[noisy], hiss[quiet])
            noisy[noisy] = ~((shared * 1e-24 / len(bends)) > _SHARED).any(axis=1)
        noisy |= swing * ease > np.maximum(_SWING_RATIO * np.median(swing[alive]), _SWING_FLOOR)
        return noisy & alive

    def _decide(self, found: np.ndarray) -> None:
        noisy, good = found == _NOISY, self.faults == 0
        failing = good & (found > 0) & (self._was_noisy | ~noisy)  # one noisy window may be a swallow
        self._was_noisy = noisy
        relapse = self._good_for < self._patience + _MOST_PATIENCE
        self._patience[failing] = np.where(relapse, np.minimum(2 * self._patience, _MOST_PATIENCE), _PATIENCE)[failing]
        self._good_for = np.where(failing | (~good & (found > 0)), 0, self._good_for + 1)
        faults = np.where(failing, found, self.faults)
        faults[self._good_for >= self._patience] = 0
        self.faults, self._judged = faults, self._judged + 1
        if self._judged <= _BEGINNING:
            self.first_faults = faults
