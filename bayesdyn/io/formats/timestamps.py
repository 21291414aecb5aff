"""Seconds from dates and times of day."""

import datetime
import re
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Contents

_DATES = (
    *(f"{a}{mark}{b}{mark}{year}" for a, b in (("%d", "%m"), ("%m", "%d"))
      for mark in "/-." for year in ("%Y", "%y")),
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y"),
    *("%b %d %Y", "%b %d, %Y", "%B %d, %Y"),
)  # fmt: skip
_PARTS = (
    r"^(?P<date>.*?)[T_ ]*(?:(?P<hour>\d+):)?(?P<minute>\d+):(?P<second>\d\d(?:[.,]\d+)?)"
    r" ?(?P<half>[AaPp][Mm])?$"
)
_DAY = 86400.0
_SPREADSHEET_1970 = 25_569  # days from a spreadsheet's day zero

# The attribute that holds the date and time at which a record's time is zero, in ISO 8601.
# Unlike ``start_time``, which is in the file's own words, it can be compared between files.
ORIGIN = "time_origin"


def origin_attribute(moment: Any, unit: float = 1.0) -> dict[str, str]:
    """Return a timestamp, or a count of `unit` seconds since 1970, as a record's attribute."""
    with suppress(ValueError, OverflowError):  # a count that is no date leaves the record no clock
        if isinstance(moment, int | float | np.number):
            # In fractions, since a float cannot hold the nanoseconds since 1970.
            count = Fraction(str(moment)) - _SPREADSHEET_1970 * (unit == _DAY)
            moment = round(count * Fraction(str(unit)) * 10**9)
        if not pd.isna(stamp := pd.Timestamp(moment)):
            return {ORIGIN: stamp.isoformat()}
    return {}


def timestamp_seconds(
    column: Channel, contents: Contents, date_format: str | None
) -> tuple[np.ndarray, dict[str, str]]:
    """Return the seconds since a column's first timestamp, and the attributes that keep it."""
    if column.values.dtype.kind == "m":
        return column.values / np.timedelta64(1, "s"), {}
    stamps = pd.Series(column.values, dtype=column.values.dtype)
    if isinstance(column.values[0], datetime.timedelta):
        return pd.to_timedelta(stamps, errors="coerce").dt.total_seconds().to_numpy(), {}
    if stamps.dtype.kind != "M":
        text = pd.Series([str(cell).strip() if cell == cell else "" for cell in column.values])
        if date_format is None and " days " in text[0]:  # how pandas writes a duration
            return pd.to_timedelta(text, errors="coerce").dt.total_seconds().to_numpy(), {}
        if date_format is None and not re.match(r"\d{4}-", text[0]):
            return _from_parts(text, contents)
        try:
            stamps = pd.to_datetime(
                text, format=date_format or "ISO8601", utc=True, errors="coerce"
            )
        except ValueError as error:
            raise RecordError(f"date_format={date_format!r} cannot be used: {error}.") from None
        if date_format is None and stamps.isna().any():
            return _from_parts(text, contents)
        _check_all_read(stamps.isna().to_numpy(), text, contents)
    seconds = (stamps - stamps[0]) / pd.Timedelta(seconds=1)
    # UTC serves only to subtract zoned times; the start stays as the file has it.
    start = {"start_time": str(column.values[0]).strip()}
    return seconds.to_numpy(), start | origin_attribute(stamps[0])


def join_date_and_time(date: Channel, time: Channel) -> Channel:
    """Return one column of timestamps from a column of dates and one of times of day."""
    # A spreadsheet's date comes with a midnight of its own.
    days = [str(day).strip().removesuffix(" 00:00:00") for day in date.values]
    stamps = [f"{day} {str(clock).strip()}" for day, clock in zip(days, time.values, strict=True)]
    return Channel(time.name, np.array(stamps, dtype=object))


def _from_parts(text: pd.Series, contents: Contents) -> tuple[np.ndarray, dict[str, str]]:
    parts = text.str.extract(_PARTS)
    unread = parts["second"].isna()
    # Without a fraction, 12:30 may be hours and minutes, or minutes and seconds.
    if not parts["second"].str.contains(r"[.,]", na=False).any():
        unread |= parts["hour"].isna()
    _check_all_read(unread.to_numpy(), text, contents)
    hour = parts["hour"].astype(float).fillna(0.0)
    half = parts["half"].fillna("").str.lower()
    hour = hour.where(half == "", hour % 12 + 12 * (half == "pm"))
    second = parts["second"].str.replace(",", ".").astype(float)
    clock = (3600 * hour + 60 * parts["minute"].astype(float) + second).to_numpy()

    codes, dates = pd.factorize(parts["date"])
    if list(dates) == [""]:
        period = _DAY if parts["hour"].notna().any() else 3600.0
        # A time of day wraps round at midnight, and one without hours on the hour.
        wraps = np.cumsum(np.diff(clock, prepend=clock[0]) < -0.99 * period)
        start = {"start_time": text[0]} | origin_attribute(clock[0])
        return np.round(clock + period * wraps - clock[0], 9), start
    candidates = [pd.to_datetime(dates, format=form, errors="coerce") for form in _DATES]
    best = min(candidates, key=lambda days: days.isna().sum())
    _check_all_read(best.isna()[codes], text, contents)
    offsets = {tuple((days - days[0]).days) for days in candidates if not days.isna().any()}
    if len(offsets) > 1:
        raise RecordError(
            f"At {contents.place(int(np.argmax(codes > 0)))}, {dates[1]!r} may put the day or the "
            "month first. Give a format such as date_format='%d/%m/%Y %H:%M:%S.%f'."
        )
    start = {"start_time": text[0]} | origin_attribute(best[0] + pd.Timedelta(seconds=clock[0]))
    return np.round(_DAY * np.array(offsets.pop())[codes] + clock - clock[0], 9), start


def _check_all_read(unread: np.ndarray, text: pd.Series, contents: Contents) -> None:
    if unread.any():
        row = int(np.argmax(unread))
        raise RecordError(
            f"At {contents.place(row)}, {text[row][:40]!r} is not a timestamp in a known form. "
            "Correct or delete that row, or give a format such as "
            "date_format='%d/%m/%Y %H:%M:%S.%f'."
        )
