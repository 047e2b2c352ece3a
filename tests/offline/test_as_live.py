"""`apply` on a run that a real service has recorded."""

import numpy as np
from tools import even_slots, read_fif, relative

from opmlive.files.recordings import open_recording


def test_apply_repeats_the_operators_actions_and_the_live_clean_stream(cli, services):
    slots = even_slots(16)
    tables = {"source": {"driver": "simulator", "sfreq": 250}, "sensors": {"slots": slots}, "clean": {"band": [8, 40]}}
    running = services.start(record={"directory": "data"}, **tables)
    reader = services.reader(f"{running.name}-clean")
    running.ask("stop")
    running.ask("mark", channel=slots[0])
    running.advances(150)
    path = services.folder / running.ask("start", participant="P07")["file"]
    running.advances(50)
    running.ask("hands", inside=True)
    running.advances(50)
    running.ask("hands", inside=False, zero=False, check=False)
    running.ask("note", text="Kopf gedreht; 右")
    running.ask("mark", channel=slots[1])
    running.advances(600)
    running.stop()

    cli("apply", running.path, path, "--out", "out")
    clean = read_fif("out/clean_raw.fif")
    assert (clean.info["bads"], clean.info["subject_info"]["his_id"]) == (slots[:2], "P07")
    assert {"BAD_hands", "Kopf gedreht; 右"} <= set(clean.annotations.description)

    times = np.concatenate([chunk.times for chunk in open_recording(path).chunks()])
    live, stamps = reader.wait(1)
    late = stamps > stamps[-1] - 0.3  # the filter has long forgotten what came before the run
    samples = np.searchsorted(times, stamps[late] - 0.002)
    assert (
        relative(clean.get_data().T[samples[samples < len(times)], :16], live[late][samples < len(times), :16]) < 1e-3
    )
