"""Keeps the tests on loopback and out of the user's cache, and gives them a command line to call."""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

for library in ("OPENBLAS", "OMP"):  # several workers share few cores
    os.environ[f"{library}_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

from opmlive.cli import UNFORESEEN, main  # noqa: E402
from opmlive.transport.lsl import machine_config  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None,
                          suppress_health_check=list(HealthCheck))  # fmt: skip
settings.load_profile("seeded")


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        scratch = Path(tempfile.mkdtemp(prefix="opmlive-tests-"))
        (scratch / "lsl_api.cfg").write_text(machine_config())
        cache = os.environ.get("OPMLIVE_TEST_CACHE", str(scratch / "cache"))  # a lasting one saves the lead fields
        os.environ.update(LSLAPICFG=str(scratch / "lsl_api.cfg"), OPMLIVE_CACHE=cache)
        config.add_cleanup(lambda: shutil.rmtree(scratch, ignore_errors=True))


@pytest.fixture(scope="session")
def data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real files are not in ../shared/data")
    return folder


class Cli:
    """Calls `opmlive` in this process, so that an unforeseen exception fails the test."""

    def __init__(self, monkeypatch, capsys):
        self._monkeypatch, self._capsys = monkeypatch, capsys

    def _call(self, arguments):
        self._capsys.readouterr()
        self._monkeypatch.setattr(sys, "argv", ["opmlive", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        self.out, self.err = self._capsys.readouterr()
        assert UNFORESEEN not in str(stop.value.code)
        return stop.value.code

    def __call__(self, *arguments):
        code = self._call(arguments)
        assert not code, f"{code} {self.err}"
        return self.out

    def json(self, *arguments):
        return json.loads(self(*arguments, "--json"))

    def error(self, *arguments):
        code = self._call(arguments)
        assert code
        return f"{code} {self.err}"


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "150")
    return Cli(monkeypatch, capsys)


@pytest.fixture
def services(tmp_path):
    from live_tools import Services

    with Services(tmp_path) as started:
        yield started
