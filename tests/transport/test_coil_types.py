"""The coil type that a stream's description gives to sensors in a plain table."""

import pytest

from opmlive.core.chunk import Channel, SourceInfo
from opmlive.core.stream import Stream
from opmlive.geometry.template import builtin_helmet
from opmlive.session.geometry import geometry_of
from opmlive.session.schema import parse_session
from opmlive.transport.description import describe


@pytest.mark.parametrize(("source", "coil"), [('"neuro1"\nhost = "127.0.0.1"', "8002"), ('"simulator"', "2000")])
def test_a_quspin_driver_gives_quspins_coil(tmp_path, source, coil):
    built_in = builtin_helmet()
    rows = zip(built_in.names, built_in.positions.tolist(), built_in.orientations.tolist(), strict=True)
    lines = [",".join(map(str, [name, *position, *normal])) for name, position, normal in rows]
    (tmp_path / "helmet.csv").write_text("\n".join(["name,x,y,z,ox,oy,oz", *lines]))
    session = parse_session(f'[helmet]\nfile = "helmet.csv"\n[source]\ndriver = {source}', tmp_path)
    info = SourceInfo((Channel("A", slot=built_in.slots[0]),), 375.0, geometry_of(session, None).helmet)
    assert describe(Stream(info)).findtext("channels/channel/coil_type") == coil
