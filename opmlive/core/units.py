"""Units as people write them."""

_FIELD_UNITS = {"t": 1.0, "mt": 1e-3, "ut": 1e-6, "µt": 1e-6, "μt": 1e-6, "nt": 1e-9, "pt": 1e-12, "ft": 1e-15}
_PREFIXES = {"": "", "milli": "m", "micro": "u", "nano": "n", "pico": "p", "femto": "f"}


def tesla_per(unit: str) -> float | None:
    """The size of a unit of field, such as fT or picotesla. None for any other unit."""
    word = unit.strip().lower()
    prefix = word.removesuffix("s").removesuffix("tesla")
    return _FIELD_UNITS.get(_PREFIXES[prefix] + "t" if "tesla" in word and prefix in _PREFIXES else word)
