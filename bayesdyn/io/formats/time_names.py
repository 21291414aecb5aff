"""The names that people give to a time column."""

import re

from bayesdyn.io.formats.units import seconds_in

_TIME_NAME = re.compile(
    r"(?:(?:elapsed|relative|rel|sample|unix|epoch|test|run)_?)?"
    r"(?:t|times?|tout|time_?stamps?|date_?time|date|datum|elapsed|zeit|temps|tiempo|tempo|tijd)"
    r"(?:_?(?:elapsed|utc))?(?:_(?:in_)?(?P<unit>\w+))?"
)
_UNIT_AS_NAME = ("sec", "secs", "seconds", "ms", "millis", "milliseconds", "micros")


def is_tick_counter(name: str) -> bool:
    """Whether this is the 32-bit count of microseconds that Movella (Xsens) sensors write."""
    return re.sub(r"[\W_]", "", name).lower() == "sampletimefine"


def time_name(name: str) -> tuple[bool, str | None]:
    """Return whether a name means time, and the unit that it carries, as ``time_ms`` does."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", re.sub(r"#\d+$", "", name))
    words = re.sub(r"[\W_]+", "_", words).strip("_").lower()
    if is_tick_counter(name):
        return True, "us"
    if words in _UNIT_AS_NAME:
        return True, words
    match = _TIME_NAME.fullmatch(words)
    if match is None or (match["unit"] and seconds_in(match["unit"]) is None):
        return False, None
    return True, match["unit"]
