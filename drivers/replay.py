"""A recording, played at its own pace."""

from collections.abc import Iterator
from functools import cached_property

from pydantic import Field

from opmlive.driver import Chunk, FileSource, SessionPath, SourceInfo

from .paced import Paced, PacedSettings


class Replay(Paced):
    class Settings(PacedSettings):
        file: SessionPath
        loop: bool = False
        condition: str | None = None
        delay: float = Field(default=0.0, ge=0, le=3600)  # s for consumers to connect before the first sample

    @cached_property
    def _recording(self) -> FileSource:
        return self.context.open_file(self.settings.file, self.settings.condition)

    def preview(self) -> SourceInfo:
        return self._recording.info

    def open(self) -> SourceInfo:
        recording = self._recording
        for note in recording.warnings():
            self.report(note, "warning")
        self.start(self._play(), recording.info.sfreq, self.settings.delay)
        return recording.info

    def _play(self) -> Iterator[Chunk]:
        yield from self._recording.chunks()
        while self.settings.loop:
            yield from self._recording.chunks()
