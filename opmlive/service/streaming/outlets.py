"""The service's streams of samples, on LSL and ZeroMQ."""

from collections.abc import Mapping

from opmlive.chain.outputs import OUTPUTS
from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.events import Report, log
from opmlive.core.stream import Stream
from opmlive.transport.lsl import Outlet
from opmlive.transport.publisher import Publisher

QUICK = tuple(name for name, output in OUTPUTS.items() if output.quick)


class Outlets:
    """The raw stream belongs to whichever thread reads, and the others to the chain's thread.

    A description cannot change, so an outlet is closed and opened again to give it a new one.
    """

    def __init__(self, name: str, publisher: Publisher, report: Report) -> None:
        self._name, self._publisher, self._report = name, publisher, report
        self._raw: Outlet | None = None
        self._outputs: dict[str, Outlet] = {}
        self._streams: Mapping[str, Stream] = {}
        self._failing = False

    def open_raw(self, info: SourceInfo) -> None:
        self._raw = None
        self._raw = Outlet(f"{self._name}-raw", Stream(info))

    def push_raw(self, chunk: Chunk) -> None:
        try:
            if self._raw and self._raw.has_consumers():
                self._raw.push(chunk.data, chunk.times)
        except Exception as error:
            self._fail(error)

    def poll(self) -> None:
        try:
            self._publisher.poll()
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        """The thread that records calls these, so their faults must end here."""
        if not self._failing:
            log.debug("A stream raised", exc_info=True)
            self._report("note", f"A stream fails ({error!r}). The recording goes on.", "error")
        self._failing = True

    def open_outputs(self, streams: Mapping[str, Stream]) -> None:
        """The clean stream opens anew, for its geometry. The others stay, unless their channels have changed."""
        self._streams = streams
        for output, stream in streams.items():
            old = self._outputs[output].stream.info if output in self._outputs else None
            if output == "clean" or not old or (old.names, old.sfreq) != (stream.info.names, stream.info.sfreq):
                self._open(output)
            if output in QUICK:
                self._publisher.describe(stream.info, output)

    def _open(self, output: str) -> None:
        self._outputs.pop(output, None)
        self._outputs[output] = Outlet(f"{self._name}-{output}", self._streams[output], OUTPUTS[output].content)

    def field_can_be_renewed(self) -> bool:
        """Whether the field stream still describes an earlier array, and nobody listens to it."""
        field = self._outputs.get("field")
        return field is not None and field.stream is not self._streams["field"] and not field.has_consumers()

    def renew_field(self) -> None:
        if self.field_can_be_renewed():
            self._open("field")

    def wanted(self, output: str) -> bool:
        """The chain asks just before it would compute an output. The quick ones cost too little to ask LSL first."""
        if output not in self._outputs:
            return False
        return output in QUICK or self._outputs[output].has_consumers()

    def push(self, output: str, chunk: Chunk) -> None:
        outlet = self._outputs[output]
        if output != "quality" or outlet.has_consumers():  # most get it with the currents, or not at all
            outlet.push(chunk.data, chunk.times)
        if output in QUICK and self._publisher.wants(output):
            self._publisher.send(chunk, output)

    def ports(self) -> dict[int, str]:
        """The streams' names, by their TCP ports."""
        outlets = [self._raw, *self._outputs.copy().values()]
        return {outlet.port: outlet.name for outlet in outlets if outlet}

    def close(self) -> None:
        self._raw, self._outputs = None, {}  # an outlet closes when it is dropped
