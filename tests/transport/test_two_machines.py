"""`acquire` and `process` with `scope = "lab"`, in two network namespaces that reach only each other."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from live_tools import OPMLIVE, unique_name
from tools import even_slots


@pytest.fixture
def hosts():
    names = [unique_name(), unique_name()]
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", names[0]], capture_output=True).returncode:
        pytest.skip("network namespaces need Linux, iproute2 and root")
    try:
        commands = [
            f"netns add {names[1]}",
            f"link add wire netns {names[0]} type veth peer name wire netns {names[1]}",
        ]
        for number, name in enumerate(names, 1):
            own = [
                f"addr add 10.77.0.{number}/24 brd + dev wire",
                "link set wire up",
                "link set lo up",
                "route add default dev wire",
            ]
            commands += [f"-n {name} {command}" for command in own]
        for command in commands:
            subprocess.run(["ip", *command.split()], check=True)
        yield [["ip", "netns", "exec", name] for name in names]
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "del", name], check=False)


def test_the_halves_meet_across_a_network(cli, services, hosts):
    cli("keys", keys := str(services.folder / "keys"))
    environment = {name: value for name, value in os.environ.items() if name != "LSLAPICFG"}
    tables = {"sensors": {"slots": even_slots(12)}, "lsl": {"scope": "lab"}}
    path = services.session(**tables, zeromq={"host": "0.0.0.0", "keys": "keys"})
    services.launch(path, "acquire", prefix=hosts[0], env=environment).ready()
    # Another host name, as another machine would have, so that timestamps go through LSL's clock correction.
    renamed = [*hosts[1], "unshare", "--uts", "sh", "-c", 'hostname other && exec "$@"', "sh"]
    services.launch(path, "process", prefix=renamed, env=environment).ready()

    code = f"""
import json, pylsl
from opmlive.client import connect
for transport in ("lsl", "zeromq"):
    with connect({path.stem!r}, transport, scope="lab", host="10.77.0.2", keys={keys!r}) as client:
        window = client.latest(0.5)
        print(json.dumps([window.data.shape, bool(abs(pylsl.local_clock() - window.times[-1]) < 1)]))"""
    output = subprocess.check_output([*hosts[0], sys.executable, "-c", code], env=environment, text=True, timeout=90)
    assert list(map(json.loads, output.splitlines())) == [[[500, 2], True]] * 2
    status = json.loads(subprocess.check_output([*hosts[1], *OPMLIVE, "ctl", path, "status", "--json"]))
    assert (status["role"], status["source"]["lost"]) == ("process", 0)
