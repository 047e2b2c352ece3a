"""`opmlive simulate`: the simulator's samples in a file, at full speed."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from opmlive.driver import Context
from opmlive.errors import OpmliveError
from opmlive.files.fif_writer import FifWriter, to_mne_info
from opmlive.rig import Rig
from opmlive.session import Session


def simulate(session: Session, seconds: float, out: Path, truth: Path | None, advance: Callable[[float], None]) -> None:
    rig = Rig(session)
    driver = session.driver(session.source, Context(lambda: rig))
    if not hasattr(driver, "blocks") or not hasattr(driver, "truth"):
        raise OpmliveError('Only the simulator can simulate. Set driver = "simulator" under [source].')
    source = rig.bind(driver.open()).source
    left, width = max(round(seconds * source.sfreq), 1), len(source.channels)
    with ExitStack() as files:
        measured = files.enter_context(FifWriter(out, to_mne_info(source)))
        known = truth and files.enter_context(FifWriter(truth, to_mne_info(driver.truth)))
        for chunk in driver.blocks(seconds=1.0):
            measured.write(chunk.data[:left, :width])
            if known:
                known.write(chunk.data[:left, width:])
            advance(1.0)
            if (left := left - len(chunk)) <= 0:
                break
