"""A class's name means one thing throughout the project."""

import re
from collections import Counter

from tools import ROOT


def test_no_two_classes_share_a_name():
    files = [*(ROOT / "opmlive").rglob("*.py"), *(ROOT / "drivers").rglob("*.py")]
    names = Counter(name for file in files for name in re.findall(r"^class (\w+)", file.read_text("utf-8"), re.M))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
