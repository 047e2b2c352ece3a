"""Sources whose flags say that HFC was applied, truly or not."""

from dataclasses import replace

import numpy as np
import pytest
from tools import Log, even_slots, relative, setup_of

from opmlive.chain.chain import Chain
from opmlive.chain.outputs import output_streams
from opmlive.chain.settings import ChainSettings
from opmlive.core.chunk import Chunk, Projectors
from opmlive.geometry.priors import make_priors
from opmlive.simulation.lab import LabWorld

RATE = 200
SLOTS = even_slots(16)


class Flagged:
    """A moving head, recorded by 40 sensors of which 16 are used. HFC over all 40 is declared."""

    def __init__(self):
        self.setup = setup_of()
        geometry, slots = self.setup.geometry, list(dict.fromkeys(SLOTS + even_slots(40)))[:40]
        run = LabWorld(geometry, 1).run(slots, RATE, movement=3.0)
        self.raw = run.next(6 * RATE).measured
        patterns = np.linalg.qr(geometry.basis[run.rows, :3])[0]
        self.corrected = self.raw - self.raw @ patterns @ patterns.T
        projectors = Projectors(tuple(run.info.names[:40]), patterns.T)
        self.info = replace(run.info, channels=run.info.channels[:16], projectors=projectors)
        self.priors = make_priors(geometry, projectors, {slot: slot for slot in slots})

    def chain(self, log, learn=True, flags=True, previous=None):
        info = self.info if flags else replace(self.info, projectors=None)
        array = self.setup.sensors.bind(info, {slot: slot for slot in SLOTS})
        priors = self.priors if flags else self.setup.priors
        return Chain(array, priors, ChainSettings(learn={"enabled": learn}), log, previous=previous)


def output_of(chain, samples, output, size=10_000):
    whole = Chunk(samples[:, :16], np.arange(len(samples)) / RATE)
    chunks = [whole.part(start, start + size) for start in range(0, len(samples), size)]
    return np.concatenate([result.data for chunk in chunks for _, result in chain.process(chunk, output.__eq__)])


@pytest.fixture(scope="module")
def flagged():
    return Flagged()


@pytest.mark.parametrize("learn", [True, False])
def test_flags_that_overstate_are_found_out_within_a_second(flagged, learn):
    chain = flagged.chain(log := Log(), learn)
    clean = output_of(chain, flagged.raw, "clean")
    unflagged = output_of(flagged.chain(Log(), learn, flags=False), flagged.raw, "clean")
    assert relative(clean[RATE:], unflagged[RATE:]) < 1e-4
    assert len(log.of("projectors")) == 1
    assert len(output_streams(chain)["clean"].info.projectors.vectors) == 6


def test_the_finding_does_not_depend_on_chunks_and_survives_a_rearrangement(flagged):
    whole = output_of(chain := flagged.chain(Log()), flagged.raw, "field")
    assert relative(output_of(flagged.chain(Log()), flagged.raw, "field", size=37), whole) < 1e-4
    output_of(flagged.chain(log := Log(), previous=chain), flagged.raw, "clean")
    assert not log.of("projectors")


def test_true_flags_are_believed(flagged):
    chain = flagged.chain(log := Log())
    output_of(chain, flagged.corrected, "clean")
    assert not log.of("projectors")
    assert len(output_streams(chain)["clean"].info.projectors.vectors) == 3
