"""How much a simulated participant moves, blinks and responds: the settings, and some named sets of them."""

from typing import Literal

from pydantic import Field

from opmlive.core.settings import Settings


class Behaviour(Settings):
    """The defaults are an ordinary participant's. Fields are those at the helmet's most exposed channel."""

    sway: float = Field(default=0.2, ge=0, le=5)  # degrees, root mean square
    turns: float = Field(default=3.0, ge=0, le=45)  # degrees of a typical turn of the head, about every 20 s
    limbs: float = Field(default=0.0, ge=0, le=1e-9)  # T at the peak of a typical burst after a cue, on any channel
    blinks: float = Field(default=2e-12, ge=0, le=1e-10)  # T at the peak, about every 4 s
    gaze: float = Field(default=0.4e-12, ge=0, le=1e-10)  # T, root mean square
    jaw: float = Field(default=1e-12, ge=0, le=1e-10)  # T, root mean square in a clench, about every 30 s
    heart: float = Field(default=2e-12, ge=0, le=1e-10)  # T at the R peak
    knocks: float = Field(default=0.0, ge=0, le=60)  # against the helmet, per minute

    eyes_follow_cue: float = Field(default=0.0, ge=0, le=1)  # share of trials with a look at the cued hand
    jaw_follows_cue: float = Field(default=0.0, ge=0, le=1)  # share of trials with a clench on the cued side
    head_follows_cue: float = Field(default=0.0, ge=0, le=1)  # share of trials with a turn to the cued side

    trial: float = Field(default=6.0, ge=4.5, le=60)  # s from one cue to the next, on average
    mu: float = Field(default=15e-9, ge=0, le=1e-6)  # A·m, root mean square at rest
    mu_fall: float = Field(default=0.35, ge=0, le=1)  # share of its amplitude that the other hand's cue takes


ParticipantName = Literal["still", "ordinary", "blinks hard", "fidgets", "moves a limb"]

PARTICIPANTS: dict[str, Behaviour] = {
    "still": Behaviour(sway=0.05, turns=0, blinks=0, gaze=0, jaw=0),
    "ordinary": Behaviour(),
    "blinks hard": Behaviour(blinks=5e-12, gaze=1e-12),
    "fidgets": Behaviour(turns=15),
    "moves a limb": Behaviour(limbs=90e-12, trial=9.0),
}


def behaviour_of(participant: str, **changes: float) -> Behaviour:
    """One of `PARTICIPANTS`, with some settings changed."""
    return Behaviour(**PARTICIPANTS[participant].model_dump() | changes)
