"""A run in the lab whose source tells where its sensors are, whose head wears coils, and may slip."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from opmlive.core.arrays import Floats, transform
from opmlive.core.errors import OpmliveError
from opmlive.simulation.lab import LabRun, LabWorld
from opmlive.simulation.participant import Participant
from opmlive.simulation.seating import MOST_COILS, coil_currents, scanned, slipped, tape_coils
from opmlive.simulation.task import Block

_SCAN_ERROR = 0.0005  # m along each axis, of sliding sensors' positions
_TURN = 1.5  # s that each coil is on, if they share a frequency
_USUAL_COILS = 4  # that take turns at a lone frequency
_SLIP_TAKES = 0.5  # s


class SeatedRun:
    """The samples of `run_in(world)`, with what head coils and a slip add to them.

    Parameters
    ----------
    world : LabWorld
        Its sensors may have slid.
    run_in : callable
        Makes a run in a world, such as ``lambda world: world.run(slots, 1000.0)``.
    frequencies : sequence of float
        Of each coil, in Hz. Coils that share one are driven in turn.
    slip : (float, float) | None
        When the head slips, in s, and how far, in m.
    """

    def __init__(
        self,
        world: LabWorld,
        run_in: Callable[[LabWorld], LabRun],
        frequencies: Sequence[float] = (),
        slip: tuple[float, float] | None = None,
    ) -> None:
        if len(frequencies) > MOST_COILS:
            raise OpmliveError(f"coils.frequencies: the simulator has up to {MOST_COILS} coils.")
        frequencies = list(frequencies) * (_USUAL_COILS if len(frequencies) == 1 else 1)
        self._runs, self.participants = [run_in(world)], [world.participant]  # before a slip, and after it
        first, self._frequencies, self._slip, self._count = self._runs[0], list(frequencies), slip, 0
        self.rows, self.noise = first.rows, first.noise
        if slip:
            later = copy.copy(world)
            later.participant = slipped(world.participant, self.rows, slip[1], world.seed)
            self._runs.append(run_in(later))
            self.participants.append(later.participant)
        self.coils = tape_coils(world.participant, len(frequencies), world.seed) if frequencies else None
        self.coil_fields = [self.fields_of_coils(participant) for participant in self.participants]  # (coils, channels)

        # With the head before any slip, in the frame of the digitised landmarks if there are any.
        to_head = (self.coils.to_digitised if self.coils else np.eye(4)) @ world.participant.to_head
        self.true_helmet = replace(world.participant.helmet, to_head=to_head, placed_by="transform")
        helmet = scanned(world.participant, self.rows, world.seed, _SCAN_ERROR * world.sliding)
        helmet = replace(helmet, head_coils=self.coils.digitisation if self.coils else None)
        slots = iter(world.geometry.helmet.slots[row] for row in self.rows)
        channels = tuple(replace(c, slot=next(slots)) if c.kind == "mag" else c for c in first.info.channels)
        self.info = replace(first.info, channels=channels, helmet=helmet)

    def fields_of_coils(self, participant: Participant) -> Floats:
        if self.coils is None:
            return np.zeros((0, len(self.rows)))
        run, to_head = self._runs[0], participant.to_head
        positions = transform(to_head, participant.helmet.positions[self.rows])
        return run.gains * self.coils.fields(positions, run.orientations @ to_head[:3, :3].T)

    def next(self, samples: int) -> Block:
        times = (self._count + np.arange(samples)) / self.info.sfreq
        self._count += samples
        in_turn = len(set(self._frequencies)) < len(self._frequencies)
        currents = coil_currents(times, self._frequencies, _TURN if in_turn else None)
        blocks = [run.next(samples) for run in self._runs]
        before, after = blocks[0], blocks[-1]
        measured = before.measured + currents @ self.coil_fields[0]
        if not self._slip:
            return replace(before, measured=measured)
        share = np.sin(np.pi / 2 * np.clip((times[:, None] - self._slip[0]) / _SLIP_TAKES, 0, 1)) ** 2
        # The room and the body go on as before: a slip changes the view of the brain and of the coils.
        brain = before.brain + share * (after.brain - before.brain)
        lines = share * (currents @ (self.coil_fields[1] - self.coil_fields[0]))
        truth = before.truth + share * (after.truth - before.truth)
        return replace(before, measured=measured + lines + brain - before.brain, brain=brain, truth=truth)
