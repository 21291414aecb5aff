"""Column labels: the units that they state, the names that mean time, and unit conversion."""

import math
import re
import unicodedata

from bayesdyn.errors import RecordError

STANDARD_GRAVITY = 9.80665  # m/s^2, by definition
_POUND_FORCE = 4.4482216152605  # N, by definition


def _spellings(sizes: dict[str, float]) -> dict[str, float]:
    return {word: size for words, size in sizes.items() for word in words.split()}


_SECONDS = _spellings(
    {
        "s sec secs second seconds sek seg sekunden secondes с сек 秒": 1.0,
        "ms мс msec msecs millis millisec millisecond milliseconds": 1e-3,
        "us usec usecs micros microsec microsecond microseconds": 1e-6,
        "ns nsec nanosecond nanoseconds": 1e-9,
        "min mins minute minutes": 60.0,
        "h hr hour hours": 3600.0,
        "d day days": 86400.0,
    }
)
_METRES = _spellings(
    {
        "m meter meters metre metres": 1.0,
        "cm": 1e-2,
        "mm": 1e-3,
        "um micron microns": 1e-6,
        "nm": 1e-9,
        "in inch inches": 0.0254,
        "ft feet": 0.3048,
    }
)
_NEWTONS = _spellings(
    {
        "N newton newtons": 1.0,
        "mN": 1e-3,
        "daN": 10.0,
        "kN": 1e3,
        "MN": 1e6,
        "lb lbf lbs": _POUND_FORCE,
        "kip kips": 1e3 * _POUND_FORCE,
        "kgf": STANDARD_GRAVITY,
        "tf": 1e3 * STANDARD_GRAVITY,
    }
)
_LEVERS = ("m", "cm", "mm", "in", "ft")
_PSI = _POUND_FORCE / _METRES["in"] ** 2
# Each SI unit, with the size in it of every unit that converts to it.
_FAMILIES = {
    "m": _METRES,
    "m/s": {f"{name}/s": size for name, size in _METRES.items()},
    "m/s^2": {f"{name}/s2": size for name, size in _METRES.items()}
    | {"g": STANDARD_GRAVITY, "mg": STANDARD_GRAVITY / 1e3, "ug": STANDARD_GRAVITY / 1e6}
    | {"Gal": 1e-2},
    "N": _NEWTONS,
    "N*m": {f"{f}*{arm}": size * _METRES[arm] for f, size in _NEWTONS.items() for arm in _LEVERS},
    "Pa": {"Pa": 1.0, "kPa": 1e3, "MPa": 1e6, "GPa": 1e9, "N/mm2": 1e6, "bar": 1e5}
    | {"psi": _PSI, "ksi": 1e3 * _PSI},
    "V": _spellings({"V volt volts": 1.0, "mV": 1e-3, "uV": 1e-6}),
    "rad": {"rad": 1.0, "mrad": 1e-3, "deg": math.pi / 180, "°": math.pi / 180},
    "rad/s": {"rad/s": 1.0, "deg/s": math.pi / 180, "°/s": math.pi / 180},
    "1": _spellings({"1 strain m/m mm/mm in/in": 1.0, "mm/m": 1e-3, "%": 1e-2})
    | _spellings({"microstrain ustrain uε ue um/m uin/in": 1e-6}),
}
_SIZES = {name: (si, size) for si, family in _FAMILIES.items() for name, size in family.items()}
# Where case is the only difference between two units (mN, MN; nm, Nm), it must be exact.
_ANY_CASE = {
    name.lower(): entry
    for name, entry in _SIZES.items()
    if name.lower().partition("*")[0] not in ("mn", "nm", "mpa")
}
_OTHER_WORDS = {"hz", "kg", "°c", "°f", "degc", "k", "ma", "rpm", "count", "counts", "unit", "-"}
_WORDS = {*_SECONDS, *map(str.lower, _SIZES), *_OTHER_WORDS, "units", "samples"} - {"1", "d"}
_TIME_NAME = re.compile(
    r"(?:(?:elapsed|relative|rel|sample|unix|epoch|test|run)_?)?"
    r"(?:t|times?|tout|time_?stamps?|date_?time|date|datum|elapsed|zeit|temps|tiempo|tempo|tijd)"
    r"(?:_?(?:elapsed|utc))?(?:_(?:in_)?(?P<unit>\w+))?"
)
# Test machines' names, and other languages'. These yield to a plainer name in the same file.
_OTHER_TIME_NAME = re.compile(
    r"(?:(?:running|total|measure(?:ment|d)|recording|acquisition|absolute|abs|scan)_?time"
    r"|(?:lauf|mess|pr(?:ü|ue)f|versuchs|test|gesamt)_?zeit|sec(?:ond)?s?_elapsed|elapsed_sec(?:ond)?s?"
    r"|temps_(?:écoulé|total|d_exécution|d_essai)|tiempo_(?:total|transcurrido|de_\w+)"
    r"|tempo_(?:totale?|di_prova|trascorso|decorrido)"
    r"|czas|čas|tid|aika|zaman|idő|время|(?:経過|測定)?時間|時刻|时间|시간)"
)
_TIME_CHANNEL = re.compile(r"(?i)(time|zeit|temps|tiempo|tempo) +\d+ +- .+")  # as catman names one
_MOMENT = re.compile(
    rf"(?i)({'|'.join(_NEWTONS)})[-.·⋅* ]+({'|'.join(_LEVERS)})|(kN|daN|tf|kgf)(m|cm)|(N)(mm|cm)"
)
_BRACKETS = str.maketrans("（）［］【】〔〕", "()[][][]")
_UNIT_AS_NAME = ("sec", "secs", "seconds", "ms", "millis", "milliseconds", "micros")


def _normalised(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit).replace("μ", "u").replace("−", "-")
    if moment := _MOMENT.fullmatch(text.strip()):
        return "*".join(filter(None, moment.groups()))
    text = re.sub(r"[\s^]|\*\*", "", text)
    text = re.sub(r"(?i)/s(ec)?", "/s", text).replace("/s/s", "/s2")
    return re.sub(r"[.*·]?s-([12])$", r"/s\1", text).replace("/s1", "/s")


def seconds_in(unit: str) -> float | None:
    """Return the length of a unit of time in seconds, or None for any other unit."""
    return _SECONDS.get(_normalised(unit).lower().rstrip("."))


def looks_like_unit(text: str) -> bool:
    """Whether a header's word is a unit, rather than part of a name."""
    plain = _normalised(text).lower()
    if plain in _WORDS:
        return True
    factors = re.split(r"[/*·]", plain)
    return len(factors) > 1 and all(factor.rstrip("23") in _WORDS for factor in factors)


def split_label(label: str) -> tuple[str, str | None]:
    """Split a header such as ``Force (kN)``, ``a [g]`` or ``t / ms`` into name and units."""
    plain = label.translate(_BRACKETS)
    if match := re.fullmatch(r"(.*\S)\s*(?:\((?:in )?([^()]+)\)|\[([^\[\]]+)\])", plain):
        name, round_, square = label[: match.end(1)], match[2], match[3]
        # Round brackets often hold a place, and square ones an index or an axis.
        if looks_like_unit(round_ or square) or re.search(r"[^\W\d_]{2}", square or ""):
            return name.rstrip("_ ") or name, (round_ or square).strip()
    match = re.fullmatch(r"(.*?\S)(?: / | in |, )(\S+)", label)
    if match and looks_like_unit(match[2]):
        return match[1], match[2]
    return label, None


def is_tick_counter(name: str) -> bool:
    """Whether this is the 32-bit count of microseconds that Movella (Xsens) sensors write."""
    return re.sub(r"[\W_]", "", name).lower() == "sampletimefine"


def time_name(name: str) -> tuple[bool, str | None]:
    """Return whether a name means time, and the unit that it carries, as ``time_ms`` does."""
    words = _words(name)
    if _TIME_CHANNEL.fullmatch(name):
        return True, None
    if is_tick_counter(name):
        return True, "us"
    if words in _UNIT_AS_NAME:
        return True, words
    match = _TIME_NAME.fullmatch(words)
    if match is None or (match["unit"] and seconds_in(match["unit"]) is None):
        return False, None
    return True, match["unit"]


def may_name_time(name: str) -> bool:
    """Whether a name means time, if only in a file that has no plainer name for it."""
    return time_name(name)[0] or bool(_OTHER_TIME_NAME.fullmatch(_words(name)))


def _words(name: str) -> str:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", re.sub(r"#\d+$", "", name))
    return re.sub(r"[\W_]+", "_", words).strip("_").lower()


def unbracketed(unit: str) -> str:
    """Return a unit without the brackets around it."""
    ends = (unit[:1] + unit[-1:]).translate(_BRACKETS)
    return unit[1:-1].strip() if ends in ("()", "[]") else unit


def conversion(stated: str, wanted: str) -> tuple[float, str]:
    """Return the factor from one unit to another or to ``"SI"``, and the new unit's name."""
    family, size = _look_up(stated)
    if wanted == "SI":
        return size, family
    wanted_family, wanted_size = _look_up(wanted)
    if wanted_family != family:
        raise RecordError(f"{stated!r} and {wanted!r} measure different things.")
    return size / wanted_size, wanted


def differentiated_unit(unit: str, order: int) -> tuple[float, str]:
    """Return a factor for the values, and the unit of their derivative; an integral's if < 0."""
    factor, plain = 1.0, _normalised(unit)
    family, size = _SIZES.get(plain) or _ANY_CASE.get(plain.lower()) or ("", 1.0)
    if order < 0 and family == "m/s^2" and "/" not in plain:  # nobody has a velocity in g s
        factor, plain = size, "m/s2"
    base, power = unit, -order
    if match := re.fullmatch(r"(.+)([/*·])s(\d?)", plain):
        base = match[1]
        power += int(match[3] or 1) * (-1 if match[2] == "/" else 1)
    seconds = "s" if abs(power) == 1 else f"s^{abs(power)}"
    return factor, f"{base}{'/' if power < 0 else '*'}{seconds}" if power else base


def _look_up(unit: str) -> tuple[str, float]:
    entry = _SIZES.get(_normalised(unit)) or _ANY_CASE.get(_normalised(unit).lower())
    if entry is None:
        raise RecordError(f"The unit {unit!r} is unknown. Scale this channel after reading it.")
    return entry
