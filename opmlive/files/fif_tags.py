"""FIF's tags, for the little that MNE has no public function for."""

import io
import re
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from mne.io.constants import FIFF

TAG_BYTES = 16  # of a tag's own header


class Tag(NamedTuple):
    kind: int
    type: int
    start: int  # of its content
    size: int


def tags(file: IO[bytes] | io.BufferedIOBase) -> Iterator[Tag]:
    """A FIF file's tags in the order of storage. The file is left at the content of each."""
    position = file.seek(0)
    while len(header := file.read(TAG_BYTES)) == TAG_BYTES:
        kind, data_type, size, _ = struct.unpack(">iiIi", header)
        yield Tag(kind, data_type, position + TAG_BYTES, size)
        position = file.seek(position + TAG_BYTES + size)


def tag_bytes(kind: int, data_type: int, content: bytes, last: bool = False) -> bytes:
    return struct.pack(">iiii", kind, data_type, len(content), -1 if last else 0) + content


def int_tag(kind: int, value: int) -> bytes:
    return tag_bytes(kind, FIFF.FIFFT_INT, struct.pack(">i", value))


def saved_bytes(instance: Any, annotations: Any = None) -> bytes:
    """What MNE saves for a small Raw or Evoked, with names and texts that read back as they were.

    MNE can write only ASCII in a channel's first 15 letters, but reads any name from the record that it keeps for
    long ones. So it is given long stand-ins, which are then replaced. `annotations` may reach beyond the samples.
    """
    foreign = [name for name in instance.ch_names if not name.isascii()]
    stand_ins = {name: f"~{number}".ljust(20, "~") for number, name in enumerate(foreign)}
    instance = instance.copy().rename_channels(stand_ins, verbose="error")
    if annotations:
        instance.annotations.append(**annotations)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "saved.fif")
        instance.save(path, verbose="error")
        saved = path.read_bytes()

    names = {stand_in.encode(): name.encode("latin1", "xmlcharrefreplace") for name, stand_in in stand_ins.items()}
    parts = []
    for tag in tags(io.BytesIO(saved)):
        content = saved[tag.start : tag.start + tag.size]
        if tag.type == FIFF.FIFFT_STRING:
            parts.append(tag_bytes(tag.kind, tag.type, _decodable(names.get(content, content))))
        else:
            parts.append(saved[tag.start - TAG_BYTES : tag.start] + content)
    return b"".join(parts)


def _decodable(text: bytes) -> bytes:
    """MNE writes a letter beyond Latin-1 as &#956; but decodes it only if it has six digits."""
    if not re.search(rb"&#\d{3,7};", text):
        return text
    return re.sub(rb"&(?:#(\d{3,7});)?", lambda match: b"&#%06d;" % int(match[1] or ord("&")), text)
