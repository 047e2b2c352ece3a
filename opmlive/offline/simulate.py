"""`opmlive simulate`: the simulator's samples in a file, at full speed."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from opmlive.core.errors import OpmliveError
from opmlive.files.fif_writer import FifWriter
from opmlive.files.mne_info import to_mne_info
from opmlive.session.schema import Session
from opmlive.session.setup import Setup


def simulate(session: Session, seconds: float, out: Path, truth: Path | None, advance: Callable[[float], None]) -> None:
    setup = Setup(session)
    driver = setup.make_driver()
    if not hasattr(driver, "blocks") or not hasattr(driver, "truth"):
        raise OpmliveError('Only the simulator can simulate. Set driver = "simulator" under [source].')
    source = setup.sensors.bind(driver.open()).source
    left, width = max(round(seconds * source.sfreq), 1), len(source.channels)
    with ExitStack() as files:
        measured = files.enter_context(FifWriter(out, to_mne_info(source)))
        known = truth and files.enter_context(FifWriter(truth, to_mne_info(driver.truth)))
        for chunk in driver.blocks(seconds=1.0):
            measured.write(chunk.data[:left, :width])
            if known:
                known.write(chunk.data[:left, width:])
            advance(1.0)
            left -= len(chunk)
            if left <= 0:
                break
