"""The nidaqmx package, with two devices."""

import enum
import sys
import time
import types
from types import SimpleNamespace

import numpy as np

from . import field


class DaqError(Exception):
    def __init__(self, message, error_code):
        super().__init__(message)
        self.error_code = error_code


class DaqNotFoundError(Exception):
    pass


class Daq:
    RATE = 2000.5  # what the hardware makes of 2000

    def __init__(self, monkeypatch):
        self.commands, self.error, self.plugged, self.installed = [], None, True, True
        self.volts_per_nt, self.origin = [2.7, 2.7, 2.7, 2.7], time.monotonic()
        channels = {"A Y": "Dev1/ai0", "A Z": "Dev1/ai1", "B Y": "Dev2/ai0", "B Z": "Dev2/ai1"}
        self.settings = {
            "driver": "nidaq",
            "gain": "1x",
            "sfreq": 2000,
            "channels": channels,
            "triggers": {"T": "Dev2/ai7"},
        }
        parts = {
            "constants": SimpleNamespace(
                TerminalConfiguration=enum.Enum("TerminalConfiguration", "RSE NRSE DIFF PSEUDO_DIFF DEFAULT"),
                AcquisitionType=SimpleNamespace(CONTINUOUS="continuous"),
            ),
            "errors": SimpleNamespace(
                DaqError=DaqError, DaqNotFoundError=DaqNotFoundError, DaqNotSupportedError=DaqNotFoundError
            ),
            "system": SimpleNamespace(System=SimpleNamespace(local=lambda: self)),
            "stream_readers": SimpleNamespace(AnalogMultiChannelReader=lambda stream: stream),
        }
        vars(package := types.ModuleType("nidaqmx")).update(parts, Task=lambda: Task(self))
        for name, module in {"nidaqmx": package, **{f"nidaqmx.{name}": part for name, part in parts.items()}}.items():
            monkeypatch.setitem(sys.modules, name, module)

    @property
    def devices(self):
        if not self.installed:
            raise DaqNotFoundError("no driver")
        return SimpleNamespace(device_names=["Dev1", "Dev2"] * self.plugged)

    def lose(self, samples):
        self.error, self.stall = -200279, samples / self.RATE

    def unplug(self):
        self.plugged = False

    def plug_in(self):
        self.plugged = True

    def stop(self):
        """It has no thread."""


class Task:
    def __init__(self, daq):
        if not daq.installed:
            raise DaqNotFoundError("no driver")
        self._daq, self._inputs, self._next = daq, [], None
        self.ai_channels = self.timing = self.in_stream = self
        self.samp_clk_rate = daq.RATE

    def add_ai_voltage_chan(self, physical_channel, terminal_config, min_val, max_val):
        if not (self._daq.plugged and physical_channel.startswith(("Dev1/", "Dev2/"))):
            raise DaqError("Device identifier is invalid.\nStatus Code: -200220", -200220)
        self._inputs.append(physical_channel)

    def cfg_samp_clk_timing(self, rate, sample_mode="finite", samps_per_chan=1000):
        assert sample_mode == "continuous"

    def _taken(self):
        return int((time.monotonic() - self._daq.origin) * self.samp_clk_rate)

    def start(self):
        self._next, self._daq.error = self._taken(), None

    def stop(self):
        self._next = None

    close = stop

    @property
    def avail_samp_per_chan(self):
        return self._taken() - self._next

    def read_many_sample(self, data, number_of_samples_per_channel, timeout=10.0):
        assert data.shape == (len(self._inputs), number_of_samples_per_channel)
        assert data.dtype == float
        assert data.flags.c_contiguous
        if self._daq.error:
            time.sleep(self._daq.stall)
        if self._daq.error or not self._daq.plugged:
            raise DaqError("The read failed.", self._daq.error or -88709)
        while self.avail_samp_per_chan < data.shape[1]:
            time.sleep(0.002)
        counts = self._next + np.arange(data.shape[1])
        data[:] = [*(field(counts, i) * 1e9 * gain for i, gain in enumerate(self._daq.volts_per_nt)), 0 * counts + 5]
        self._next += data.shape[1]
        return data.shape[1]
