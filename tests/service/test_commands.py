"""The table of commands, what is derived from it, and the rules between commands."""

import runpy
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from fault_tools import Device, Faulty
from live_tools import until
from tools import ROOT

from opmlive.core.errors import OpmliveError


def test_the_manuals_tables_are_those_of_the_commands():
    script = runpy.run_path(str(ROOT / "scripts/command_table.py"))
    written = script["PAGE"].read_text(encoding="utf-8")
    assert written == script["page"](), "Run python scripts/command_table.py"
    assert all(f"| `{name}` | {command.half} |" in written for name, command in script["COMMANDS"].items())


def test_help_does_not_read_the_table_and_ctl_does_not_import_the_chain():
    code = (
        "import sys; from opmlive.cli import opmlive\n"
        "opmlive(['--help'], standalone_mode=False); assert not {'pydantic', 'numpy', 'zmq'} & set(sys.modules)\n"
        "assert 'baseline' in opmlive.commands['ctl'].commands; assert not {'scipy', 'pylsl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.DEVNULL)


def test_a_run_never_starts_while_zeroing_however_close_the_commands_come(tmp_path):
    device, may_end, entered = Device(), threading.Event(), threading.Event()
    device.zero = lambda driver: (entered.set(), may_end.wait(60))
    with Faulty(tmp_path, device) as rig, ThreadPoolExecutor(2) as pool:
        rig.callback(may_end.set)
        rig.ask("stop")

        # The widest gap: zeroing has been accepted, and waits for a chain that is busy.
        busy, free = threading.Event(), threading.Event()
        rig.on_chunk = lambda *_: (busy.set(), free.wait(60))
        busy.wait(60)
        zeroing = pool.submit(rig.ask, "zero")
        until(lambda: rig.status("zeroing"))
        with pytest.raises(OpmliveError, match="being zeroed"):
            rig.ask("start")
        free.set()
        may_end.set()
        zeroing.result()

        for order in [("zero", "start"), ("start", "zero")] * 4:
            may_end.clear()
            entered.clear()
            asked = {name: pool.submit(rig.ask, name) for name in order}
            started = asked["start"].exception() is None
            until(lambda asked=asked: entered.is_set() or asked["zero"].done())
            assert started != entered.is_set()
            may_end.set()
            assert (asked["zero"].exception() is None) != started
            if started:
                rig.ask("stop")
