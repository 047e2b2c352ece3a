"""Which operators a recording is processed with: those that are asked for, or those that its run had."""

import json
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from opmlive.chain.chain import Chain
from opmlive.chain.saved import SavedOperators
from opmlive.chain.settings import ChainSettings
from opmlive.core.events import Report
from opmlive.files.live import Action
from opmlive.files.operators import ChainRecord, settings_text
from opmlive.files.reader import Recording


def resuming_actions(recording: Recording, chain: Chain, asked: SavedOperators | None, report: Report) -> list[Action]:
    """Those that give `chain` the state of the live one, wherever the run has it. None if that cannot serve."""
    actions = [] if chain.offline else recording.chain_records()
    if not actions:
        return []
    first: ChainRecord = actions[0].value
    if asked and not _same_weights(asked, first.operators):
        return []
    if difference := _difference(first, chain):
        loaded = [action.value.operators.name for action in actions if action.value.operators.name]
        remedy = f" Live, it had the operators of {loaded[0]}; give them with --operators." if loaded else ""
        if not asked:
            report("note", f"The run was made with {difference}, so operators are learnt anew.{remedy}", "info")
        return []
    if first.checkpoint:
        return actions
    return [action._replace(kind="load") for action in actions if action.value.frozen]


def _same_weights(one: SavedOperators, other: SavedOperators) -> bool:
    def weights(saved: SavedOperators) -> np.ndarray:
        return np.array([each.weights for each in (saved.currents, *(saved.bands.spatial if saved.bands else ()))])

    return np.array_equal(weights(one), weights(other))


def _difference(record: ChainRecord, chain: Chain) -> str | None:
    before, now = record.operators.purpose, chain.purpose
    if before.channels != now.channels or (now.origins_in(before) < 0).any():
        return "another array"
    old, new = _comparable(json.loads(record.settings)), _comparable(json.loads(settings_text(chain.settings)))
    changed = [f"[{table}]" for table in new if old[table] != new[table]]
    return f"other settings under {', '.join(changed)}" if changed else before.difference(now)


def _comparable(tables: dict[str, Any]) -> dict[str, Any]:
    """With the defaults of keys that have been added since, and without the folders of files."""
    tables = ChainSettings.model_validate(tables).model_dump(mode="json")
    learn, reconstruct = tables["learn"], tables["reconstruct"]
    learn.update(operators=None, noise=PureWindowsPath(learn["noise"] or "").name)
    reconstruct["training"] = [PureWindowsPath(path).name for path in reconstruct["training"]]
    return tables
