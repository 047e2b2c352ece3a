"""QuSpin QZFM analog outputs, digitised by National Instruments hardware."""

import importlib
import time
from typing import Any, Literal

import numpy as np
from pydantic import Field
from pylsl import local_clock

from opmlive import driver
from opmlive.driver import Channel, OpmliveError, SourceInfo, SourceLost, suggest

from .pumped import SILENCE, Feed, Pumped

Gain = Literal["0.1x", "0.33x", "1x", "3x"]
_VOLTS_PER_NT = {"0.1x": 0.27, "0.33x": 0.9, "1x": 2.7, "3x": 8.1}
_OVERFLOWS, _NOT_READY = (-200279, -200361, -200010), -200284
_REMEDIES = {-200220: "Look up the device's name in NI MAX.", -50103: "Close the other program that uses the device."}


def _nidaqmx() -> Any:
    try:
        for part in ("constants", "errors", "stream_readers", "system"):
            importlib.import_module(f"nidaqmx.{part}")
    except ImportError as error:
        raise OpmliveError("The nidaq driver needs `pip install nidaqmx`, and NI's NI-DAQmx driver.") from error
    return importlib.import_module("nidaqmx")


def _no_driver(error: Exception) -> OpmliveError:
    cause = str(error).partition("\n")[0]
    return OpmliveError(f"NI-DAQmx is not available ({cause}). Install NI's driver, on Windows or Linux.")


class Nidaq(Pumped):
    class Settings(driver.Settings):
        channels: dict[str, str] = Field(min_length=1)  # NI's physical channel by our name, such as "LJ Z"
        triggers: dict[str, str] = Field(default_factory=dict)
        gain: Gain  # required, because the voltage does not reveal it
        gains: dict[str, Gain] = Field(default_factory=dict)  # of the sensors that differ
        sfreq: float = Field(default=2400.0, ge=100, le=100_000)
        terminal: Literal["default", "diff", "rse", "nrse", "pseudo_diff"] = "default"
        range: float = Field(default=5.0, gt=0, le=42)  # V

    _task: Any = None

    @classmethod
    def check(cls) -> None:
        ni = _nidaqmx()  # the package imports without NI's driver, so ask the driver something
        try:
            devices = ni.system.System.local().devices.device_names
        except (ni.errors.DaqNotFoundError, ni.errors.DaqNotSupportedError, ni.errors.DaqError) as error:
            raise _no_driver(error) from error
        if not devices:
            raise OpmliveError("NI-DAQmx is installed, but finds no device. Plug it in, and look for it in NI MAX.")

    def preview(self) -> SourceInfo:
        return self._describe(self.settings.sfreq)

    def _describe(self, sfreq: float) -> SourceInfo:
        settings = self.settings
        sensors = [Channel(name).sensor for name in settings.channels]
        for sensor in settings.gains.keys() - sensors:
            raise OpmliveError(f"source.gains: there is no sensor {sensor!r}. {suggest(sensor, sensors)}")
        scales = [1e-9 / _VOLTS_PER_NT[settings.gains.get(sensor, settings.gain)] for sensor in sensors]
        self._scales = np.array(scales + [1.0] * len(settings.triggers))
        limits = (0.995 * settings.range * scale for scale in scales)
        channels = [Channel(name, limit=limit) for name, limit in zip(settings.channels, limits, strict=True)]
        return SourceInfo((*channels, *(Channel(name, "stim", "V") for name in settings.triggers)), sfreq)

    def open(self) -> SourceInfo:
        settings, self._ni = self.settings, (ni := _nidaqmx())
        terminal = ni.constants.TerminalConfiguration[settings.terminal.upper()]
        try:
            # One task for all devices, so that NI-DAQmx runs them from one clock.
            self._task = task = ni.Task()
            for name, physical in [*settings.channels.items(), *settings.triggers.items()]:
                if ":" in physical or "," in physical:
                    raise OpmliveError(f"source: {name} names several inputs. Give each channel one, like Dev1/ai0.")
                task.ai_channels.add_ai_voltage_chan(
                    physical, terminal_config=terminal, min_val=-settings.range, max_val=settings.range
                )
            mode = ni.constants.AcquisitionType.CONTINUOUS
            task.timing.cfg_samp_clk_timing(settings.sfreq, sample_mode=mode, samps_per_chan=round(10 * settings.sfreq))
            info = self._describe(float(task.timing.samp_clk_rate))  # the hardware rounds the rate
            self._reader = ni.stream_readers.AnalogMultiChannelReader(task.in_stream)
            task.start()
        except (ni.errors.DaqNotFoundError, ni.errors.DaqNotSupportedError) as error:
            raise _no_driver(error) from error
        except ni.errors.DaqError as error:
            remedy = _REMEDIES.get(error.error_code, "Check the channels, and that the devices can share one task.")
            raise SourceLost(f"NI-DAQmx: {str(error).splitlines()[0]} {remedy}") from error
        if info.sfreq < 2000:
            self.report("Below 2 kHz the sensors' 923 Hz modulation can alias into the band.", "warning")
        self._count, self._least, self.feed = 0, max(round(info.sfreq / 200), 1), Feed(info.sfreq)
        self.start_pump()
        deadline = time.monotonic() + SILENCE
        while not self._count:  # a task whose clock never ticks starts all the same
            if time.monotonic() > deadline:
                raise SourceLost("The NI-DAQmx task has started, but gives no samples. Test the device in NI MAX.")
            self.pause(0.01)
        return info

    def pump(self) -> None:
        assert self.feed
        try:
            volts = np.empty((len(self._scales), max(self._task.in_stream.avail_samp_per_chan, self._least)))
            count = self._reader.read_many_sample(volts, number_of_samples_per_channel=volts.shape[1], timeout=1.0)
        except self._ni.errors.DaqError as error:
            if error.error_code not in (*_OVERFLOWS, _NOT_READY):
                raise SourceLost(f"NI-DAQmx: {str(error).splitlines()[0]}") from error
            # Either may have taken samples with it, and a task does not recover from an overflow.
            what = "timed out" if error.error_code == _NOT_READY else "overflowed"
            self.report(f"NI-DAQmx {what} ({error.error_code}); its task starts again.", "warning")
            self._task.stop()
            self._task.start()
            self.feed.restart()
            return
        if count and self.context.capture:
            self.context.capture("volts", volts[:, :count].T.astype("<f8").tobytes())
        if count:
            self.feed.put(self._count, (volts[:, :count].T * self._scales).astype("f4"), local_clock())
            self._count += count

    def release(self) -> None:
        task, self._task = self._task, None
        if task is not None:
            try:
                task.close()
            except self._ni.errors.DaqError as error:
                self.report(f"The task did not close cleanly: {error}", "debug")
