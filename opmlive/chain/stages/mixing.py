"""The operators at work on filtered samples, and the cross-fade from old ones to new."""

from collections.abc import Callable

import numpy as np

from opmlive.chain.learning.operators import Operators
from opmlive.chain.stages.suppression import Step
from opmlive.core.arrays import Floats


class Mixer:
    """A fade lasts `window` samples. No step may go beyond its end, which is `len(fade)` samples away."""

    def __init__(self, operators: Operators, window: int) -> None:
        self._fade_out = np.cos(np.pi / 2 * np.arange(1, window + 1) / window)[:, None] ** 2
        self.operators = operators
        self.use(operators, fade=False)

    def use(self, new: Operators, fade: bool) -> None:
        self._old, self.operators = self.operators if fade else new, new
        self.fade: Floats | None = self._fade_out if fade else None  # the old ones' share in each coming sample
        self.roi = np.c_[new.roi, self._old.roi - new.roi] if fade else new.roi

    def advance(self, samples: int) -> None:
        if self.fade is not None:
            self.fade = self.fade[samples:]
            if not len(self.fade):
                self.use(self.operators, fade=False)

    def currents(self, mixed: Floats) -> Floats:
        """From the filtered samples times `roi`."""
        if self.fade is None:
            return mixed
        new, difference = np.hsplit(mixed, 2)
        return new + self.fade[: len(mixed)] * difference

    def clean(self, step: Step) -> Floats:
        return self._faded(_clean, step)

    def field(self, step: Step) -> Floats:
        return self._faded(_field, step)

    def _faded(self, make: Callable[[Operators, Step], Floats], step: Step) -> Floats:
        values = make(self.operators, step)
        if self.fade is not None:
            values += self.fade[: len(values)] * (make(self._old, step) - values)
        return values


def _clean(operators: Operators, step: Step) -> Floats:
    return operators.clean(step.filtered)


def _field(operators: Operators, step: Step) -> Floats:
    field, regain = operators.field(step.suppressed), operators.suppression and operators.suppression.regain
    if regain and step.taps is not None:
        field += regain.of(step.taps)
    return field
