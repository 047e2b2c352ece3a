"""All that a simulated participant adds to the brain's field."""

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.simulation.behaviour import Behaviour
from opmlive.simulation.movement import Movement
from opmlive.simulation.physiology import Eyes, Heart, Jaw
from opmlive.simulation.schedule import Cues, HandTask
from opmlive.simulation.sensors import Worn


class Person:
    """One run of one participant. `participant_seed` decides anatomy, habits and room, and `seed` the run's course."""

    def __init__(
        self, worn: Worn, behaviour: Behaviour, participant_seed: int, seed: int, sfreq: float, cues: Cues | None
    ) -> None:
        self.behaviour, self.task, self._gains = behaviour, HandTask(behaviour, seed, cues), worn.gains
        room, eyes, jaw, heart = np.random.default_rng([participant_seed, 4]).spawn(4)
        self._movement = Movement(worn, behaviour, self.task.cues, room, seed, sfreq)
        self._eyes = Eyes(worn, behaviour, self.task.cues, eyes, seed)
        self._jaw = Jaw(worn, behaviour, self.task.cues, jaw, seed, sfreq)
        self._heart = Heart(worn, behaviour, heart, seed)

    def next(self, times: Floats) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """`Block.artefacts` and `Block.body` at the next `times`, in s."""
        movement, rotation = self._movement.next(times)
        eyes, eog = self._eyes.at(times)
        heart, ecg = self._heart.at(times, rotation)
        fields = {
            "movement": movement,
            "eyes": eyes,
            "jaw": self._jaw.next(times),
            "heart": heart,
            "knocks": self._movement.knocks_at(times),
        }
        artefacts = {name: self._gains * field for name, field in fields.items()}
        return artefacts, {"rotation": rotation, "eog": eog, "ecg": ecg}
