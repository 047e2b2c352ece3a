"""What every driver must do. A lab's own driver joins by adding its emulator to DEVICES."""

import sys
import time
from importlib.metadata import entry_points

import mne
import numpy as np
import pytest
from driver_tools import collect, make_driver, running, steps
from emulators import field
from emulators.fieldline import Chassis
from emulators.neuro1 import Neuro1
from emulators.nidaq import Daq
from live_tools import Sender, until
from pylsl import local_clock

from opmlive.driver import OpmliveError, SourceLost
from opmlive.session.drivers import find_driver


class Upstream:
    commands = ()

    def __init__(self, monkeypatch):
        self._sender = None
        self.plug_in()
        self.settings = self._sender.source

    def plug_in(self):
        samples = (field(np.arange(4000)[:, None], np.arange(3)) * 1e15).astype("f4")
        self._sender = Sender(["A", "B", "C"], samples, name=self._sender and self._sender.name, unit="fT")

    def unplug(self):
        self._sender.close()

    stop = unplug


class File:
    commands = ()

    def __init__(self, monkeypatch):
        raw = mne.io.RawArray(field(np.arange(4000))[None], mne.create_info(1, 1000.0, "mag"), verbose="error")
        raw.save("x_raw.fif", verbose="error")
        self.settings = {"driver": "replay", "file": "x_raw.fif", "loop": True}

    def stop(self):
        """It has no thread."""


class Nothing(File):
    def __init__(self, monkeypatch):
        self.settings = {"driver": "simulator"}


def serial_sensors(monkeypatch):
    return pytest.importorskip("emulators.qzfm", reason="needs pseudo-terminals").Sensors()


DEVICES = {
    "fieldline": Chassis,
    "neuro1": Neuro1,
    "nidaq": Daq,
    "qzfm": serial_sensors,
    "lsl": Upstream,
    "replay": File,
    "simulator": Nothing,
}


@pytest.fixture
def device(request, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("opmlive_drivers.pumped.SILENCE", 1.5)
    with running(DEVICES[request.param](monkeypatch)) as emulator:
        yield emulator


def test_every_driver_is_covered():
    assert entry_points(group="opmlive.drivers").names == DEVICES.keys()


@pytest.mark.parametrize("device", DEVICES, indirect=True)
def test_it_listens_and_delivers_every_sample_in_tesla_on_the_lsl_clock(device):
    with make_driver(device.settings) as driver:
        driver.check()
        info = driver.open()
        data, times, lost = collect(driver, 1.2 * info.sfreq)
        assert -0.05 < local_clock() - times[-1] < 1
        driver.close()
    assert data.shape == (len(times), len(info.channels))
    assert np.abs(np.diff(times) * info.sfreq - 1).max() < 0.002
    assert 1e-13 < np.nanmax(np.abs(data[:, info.columns("mag")])) < 1e-9
    assert not lost
    assert not device.commands
    assert isinstance(device, Nothing) or (steps(data[:, 0]) == 1).all()


@pytest.mark.parametrize("device", ["fieldline", "neuro1", "nidaq"], indirect=True)
def test_lost_samples_are_counted_and_not_made_up(device):
    with make_driver(device.settings) as driver:
        sfreq = driver.open().sfreq
        before = collect(driver, 1)
        device.lose(96)
        data, times, lost = collect(driver, sfreq)
    missing = (steps(np.r_[before[0][-1, 0], data[:, 0]]) - 1).sum()
    assert missing >= 96
    assert lost == pytest.approx(missing, abs=10 if isinstance(device, Daq) else 0)  # an overflow has no count
    assert (times[-1] - before[1][-1]) * sfreq == pytest.approx(len(times) + lost, abs=3)


@pytest.mark.parametrize("device", ["fieldline", "neuro1", "nidaq", "qzfm", "lsl"], indirect=True)
def test_a_lost_device_is_noticed_and_can_be_opened_again(device):
    with make_driver(device.settings) as driver:
        info = driver.open()
        last = collect(driver, 1)[1][-1]
        device.unplug()
        with pytest.raises(SourceLost):
            collect(driver, 1e9)
        driver.close()
        with pytest.raises(SourceLost):
            driver.open()
        driver.close()
        device.plug_in()
        time.sleep(0.1)
        assert driver.open().channels == info.channels
        until(lambda: collect(driver, 1)[1][0] > last)


@pytest.mark.parametrize(
    ("name", "modules", "remedy"),
    [
        ("fieldline", ["fieldline", "fieldline_api"], "Ask FieldLine"),
        ("nidaq", ["nidaqmx"], "pip install nidaqmx"),
        ("qzfm", ["serial"], "pip install pyserial"),
    ],
)
def test_a_missing_vendor_package_says_how_to_get_it(monkeypatch, name, modules, remedy):
    for module in modules:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(OpmliveError, match=remedy):
        find_driver(name).check()
