"""Processed data in BIDS: a derivative that says what made it."""

from pathlib import Path
from typing import Any

from opmlive.files.reader import Recording
from opmlive.offline.bids.dataset import DESCRIPTION, read_json, read_rows, write_json, write_rows

FOLDER = Path("derivatives", "opmlive")
_MEANINGS = {
    "clean": "The measured channels, filtered and with interference removed by opmlive.",
    "field": "The field in every slot of the helmet, reconstructed by opmlive. Most channels are estimates.",
    "roi": "Currents of brain regions, estimated by opmlive.",
    "bands": "Band envelopes and phases of brain regions, estimated by opmlive.",
    "merged": "An average of several runs, joined over the whole helmet by opmlive.",
    "average": "An average of trials, converted by opmlive.",
}


def processing_of(recording: Recording) -> dict[str, Any] | None:
    """What made a recording's values, with the kind of output under "opmlive". None if they are measurements."""
    facts = recording.own_facts()
    if recording.is_average:
        facts = {"opmlive": "average", **facts, "tmin": recording.tmin, "trials": recording.trials}
    facts.pop("input_description", None)  # free text, which may name the participant
    return facts or None


def describe(root: Path, sidecar: Path, facts: dict[str, Any]) -> None:
    """Make the data set `root` a derivative, and say in a recording's sidecars how it was made."""
    kind = facts["opmlive"]
    maker = {"Name": "opmlive", "Description": "Cleaning, whole-head reconstruction and region currents for OPM-MEG."}
    if "release" in facts:
        maker["Version"] = facts["release"]
    description = read_json(root / DESCRIPTION)
    makers = [maker, *description.get("GeneratedBy", [])]
    write_json(
        root / DESCRIPTION, description | {"Name": "opmlive", "DatasetType": "derivative", "GeneratedBy": makers}
    )
    meaning = _MEANINGS.get(kind, f"The output {kind} of opmlive.")
    write_json(sidecar, read_json(sidecar) | {"Description": meaning, "Processing": facts})
    if "measured" in facts:
        path = sidecar.with_name(sidecar.name.replace("_meg.json", "_channels.tsv"))
        rows = read_rows(path)
        for row in rows:
            if row["type"] == "MEGMAG":
                row["description"] = "measured, then processed" if row["name"] in facts["measured"] else "estimated"
        write_rows(path, rows)
