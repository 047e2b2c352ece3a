"""Descriptions as other people write them, and ours as other programs read them."""

from dataclasses import replace
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import mne
import numpy as np
import pytest
from live_tools import unique_name
from mne_lsl.lsl import StreamInlet, resolve_streams

from opmlive.core.chunk import Channel, Projectors, SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.helmet import QUSPIN_COIL, Digitisation
from opmlive.core.stream import Stream
from opmlive.core.units import tesla_per
from opmlive.geometry.template import builtin_helmet
from opmlive.transport.description import add_fields, header, parse
from opmlive.transport.lsl import Outlet


def foreign(*channels):
    """A header from (label, type, unit), each with further fields if it needs them."""
    info = add_fields(Element("info"), {"name": "theirs", "channel_count": len(channels), "nominal_srate": 1000})
    parent = SubElement(SubElement(info, "desc"), "channels")
    for label, kind, unit, *more in channels:
        add_fields(SubElement(parent, "channel"), {"label": label, "type": kind, "unit": unit, **dict(*more)})
    return info


def kinds(info):
    return [channel.kind for channel in info.channels]


@pytest.mark.parametrize(
    "unit", ["fT", "FT ", "[fT]", "femtoTesla", "femto-teslas", "fT (femtotesla)", "1e-15 T", "fTesla"]
)
def test_spellings_of_a_unit(unit):
    assert tesla_per(unit) == 1e-15


@pytest.mark.parametrize("unit", ["", "V", "fT/cm", "T/m", "counts", "fT (picotesla)", "fT/sqrt(Hz)", "Am", "g", "ts"])
def test_what_is_no_unit_of_field(unit):
    assert tesla_per(unit) is None


@pytest.mark.parametrize("kind", ["MEG", "OPM-MEG", "MEG_MAG", "Magnetometers", "magnetic field", "misc", "EEG", ""])
def test_channels_in_a_unit_of_field_are_magnetometers(kind):
    info, scales, _ = parse(foreign(("A", kind, "pT"), ("B", "AUX", "V"), ("C", "Trigger", "")))
    assert (kinds(info), scales.tolist()) == (["mag", "misc", "stim"], [1e-12, 1, 1])


def test_a_reference_sensor_stays_out_when_others_are_declared():
    assert kinds(parse(foreign(("A", "MEG", "fT"), ("B", "MEGREFMAG", "fT")))[0]) == ["mag", "misc"]


def test_the_sessions_unit_cures_defaults_and_on_request_a_wrong_unit():
    info, scales, notes = parse(foreign(("A", "EEG", "microvolts")), "nT")
    assert (kinds(info), scales.tolist(), "type EEG" in notes[0]) == (["mag"], [1e-9], True)
    _, scales, notes = parse(foreign(("A", "MEG", "fT")), "T")
    assert (scales.tolist(), "force_unit = true" in notes[0]) == ([1e-15], True)
    assert parse(foreign(("A", "MEG", "fT")), "T", force_unit=True)[1].tolist() == [1]
    with pytest.raises(OpmliveError, match=r'A came in counts.*unit = "pT"'):
        parse(foreign(("A", "MEG", "counts")))


def test_odd_channels_are_named_and_leave_the_others_usable():
    def at(x):
        return {"loc": {"R0x": x, "R0y": 0.02, "R0z": 0.09, "Ezx": 0, "Ezy": 0, "Ezz": 1}, "coil_type": "unknown"}

    good = [("A", "MEG", "T", at(-0.04)), ("B", "MEG", "T", at("0,04"))]
    odd = [("b_bz", "MEG", "T", at(0.05)), ("C", "MEG", "V"), ("D", "MEG", "T", {**at("n/a"), "limit": "high"})]
    info, _, notes = parse(foreign(*good, *odd, ("AUX", "AUX", "V"), ("AUX", "AUX", "V"), ("AUX#2", "AUX", "V")))
    assert info.names[-3:] == ["AUX", "AUX#3", "AUX#2"]
    assert kinds(info)[:5] == ["mag", "mag", "mag", "misc", "mag"]
    assert (info.helmet.names, info.helmet.positions[1, 0]) == (("A", "B"), 0.04)
    assert all(name in " ".join(notes) for name in ("AUX#3", "C came in V", "b_bz"))


def test_names_stay_text():
    names = ("hörrinde", "<b>&amp;", "=1+1", "007", "top 10% motor", "a\u2028b")
    projectors = Projectors(names, np.eye(6)[:1])
    stream = Stream(SourceInfo(tuple(map(Channel, names)), 100.0, None, projectors))
    info = parse(fromstring(tostring(header("x", stream))))[0]
    assert tuple(info.names) == info.projectors.names == names


def test_the_digitisation_comes_back():
    points = np.random.default_rng(0).normal(size=(20, 3))
    helmet = replace(builtin_helmet(), to_head=np.eye(4), digitisation=Digitisation(points[:3], points[3:]))
    channels = tuple(Channel(name, slot=name) for name in helmet.names[::12])
    found = parse(header("x", Stream(SourceInfo(channels, 100.0, helmet))))[0].helmet.digitisation
    assert (np.r_[found.landmarks, found.shape] == points).all()


def test_mne_lsl_reads_projectors_and_coils():
    helmet = replace(builtin_helmet().take(range(0, 144, 12)), coils=np.full(12, QUSPIN_COIL))
    vectors = np.linalg.qr(helmet.orientations)[0].T
    channels = tuple(Channel(name, slot=name) for name in helmet.names)
    outlet = Outlet(unique_name(), Stream(SourceInfo(channels, 100.0, helmet, Projectors(helmet.names, vectors))))
    inlet = StreamInlet(resolve_streams(30, name=outlet.name)[0])
    inlet.open_stream(10)
    info = inlet.get_sinfo().get_channel_info()
    assert {channel["coil_type"] for channel in info["chs"]} == {QUSPIN_COIL}
    applied = mne.EvokedArray(np.eye(12), info, verbose="error").apply_proj(verbose="error").data
    np.testing.assert_allclose(applied, np.eye(12) - vectors.T @ vectors, atol=1e-12)
