"""The causal band-pass and notch, run as one matrix product per block of samples."""

from collections.abc import Sequence

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.operators import sections

BLOCK = 64  # samples; the work per sample grows with it, the overhead per sample shrinks
_ORDER = 4  # of the Butterworth filter at each edge; a higher one would add delay
_NOTCH_WIDTH = 2.0  # Hz: wide enough for the mains' drift


def design(band: Sequence[float], notch: Sequence[float], sfreq: float) -> Floats:
    """Second-order sections: a Butterworth band-pass, or low-pass if the band starts at 0, then notches."""
    for name, frequencies in (("band", band), ("notch", notch)):
        if frequencies and max(frequencies) >= sfreq / 2:
            raise OpmliveError(
                f"clean.{name}: {max(frequencies):g} Hz is not below half the source's rate of {sfreq:g} Hz. "
                f"Stay under {sfreq / 2:g} Hz."
            )
    passing = sections.butterworth(_ORDER, band, sfreq) if band else np.zeros((0, 6))
    return np.concatenate([passing, *(sections.notch(frequency, _NOTCH_WIDTH, sfreq) for frequency in notch)])


def group_delay(sos: Floats, band: Sequence[float], sfreq: float) -> dict[str, float]:
    """The filter's delay in seconds at the middle of its band, and its range over the band."""
    low, high = band or (0.0, sfreq / 4)
    middle = float(np.sqrt(low * high) or high / 2)
    frequencies = np.r_[middle, np.linspace(low or high / 100, high, 200)]
    delays = np.zeros(len(frequencies))
    if len(sos):
        before, after = (sections.response(sos, frequencies + step, sfreq) for step in (-1e-4, 1e-4))
        passed = np.abs(before) > 0.5  # the phase jumps at the bottom of a notch
        delays = -np.angle(after * before.conj()) / (2 * np.pi * 2e-4) * np.where(passed, 1, np.nan)
    return {
        "frequency": middle,
        "seconds": float(np.nan_to_num(delays[0])),
        "least": float(np.nanmin(delays)),
        "most": float(np.nanmax(delays)),
    }


class BlockFilter:
    """An IIR filter over the columns of an array. The caller keeps the state, (order, columns).

    A linear filter maps its state and a block of input linearly to its next state and output. That map is
    found once per block length, by filtering unit vectors, and BLAS then does in one call what `sosfilt` does
    sample by sample. Because it is linear, the state of a mix of channels is the same mix of their states.
    """

    def __init__(self, sos: Floats) -> None:
        self.order = 2 * len(sos)
        self.steady = sections.steady_state(sos).reshape(-1, 1)  # for input 1
        # maps[n] takes the state stacked on n samples to the next state stacked on n outputs.
        self.maps = [np.eye(self.order)]
        units = np.eye(self.order + BLOCK)
        state, outputs = units[: self.order].copy(), []
        for unit in units[self.order :]:
            outputs.append(sections.step(sos, unit, state.reshape(len(sos), 2, len(unit))))
            self.maps.append(np.vstack([state, *outputs])[:, : self.order + len(outputs)].copy())

    def run(self, data: Floats, state: Floats) -> tuple[Floats, Floats]:
        """The filtered data, and the state after it."""
        order = self.order
        if not order:
            return data, state
        if len(data) <= BLOCK:
            both = self.maps[len(data)].dot(np.concatenate((state, data)))
            return both[order:], both[:order]
        output = np.empty(data.shape)
        for start in range(0, len(data), BLOCK):
            output[start : start + BLOCK], state = self.run(data[start : start + BLOCK], state)
        return output, state
