"""Turns a column of dates or clock times into seconds."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from fem_sdre.fitting.logs.source import Source
from fem_sdre.fitting.logs.stamps import stamp_fields
from fem_sdre.support.errors import InputError
from fem_sdre.support.ranks import Array

HOUR, DAY = 3600, 86400
DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class Instants:
    """Whole seconds and their fractions, apart so that no digit is lost. NaN where there is none.

    With `dated`, the seconds count from 1970, and without it from a midnight. `certain` says that
    the dates themselves are known, and not only the time between them.
    """

    whole: Array
    fraction: Array
    dated: bool = False
    zoned: bool = False
    certain: bool = False

    def date(self, row: int) -> datetime | None:
        if not self.certain:
            return None
        epoch = datetime(1970, 1, 1, tzinfo=UTC if self.zoned else None)
        return epoch + timedelta(seconds=self.whole[row]) + timedelta(seconds=self.fraction[row])


@dataclass(frozen=True)
class _Stamps:
    """The cells of a column that hold a date or a clock time."""

    source: Source
    column: str
    rows: np.ndarray
    lines: np.ndarray
    fields: dict[str, Array]

    def has(self, name: str) -> np.ndarray:
        return ~np.isnan(self.fields[name])

    def error(self, index: int | np.integer, cause: str) -> InputError:
        cell = self.column.split("\n")[self.rows[index]].strip()
        return self.source.error(self.lines[index], f"{cell!r} {cause}")

    def refuse(self, wrong: np.ndarray, cause: str) -> None:
        if wrong.any():
            raise self.error(wrong.argmax(), cause)


def instants(
    source: Source, column: str, lines: np.ndarray, header: str, order: str | None
) -> Instants:
    """Reads the cells of `column`, which stand on `lines`. `order` is one of `DATE_ORDERS`."""
    fields = stamp_fields(column)
    rows = np.flatnonzero(~np.isnan(fields["year"]) | ~np.isnan(fields["hour"]))
    whole, fraction = np.full(len(lines), np.nan), np.zeros(len(lines))
    if not len(rows):
        return Instants(whole, fraction)
    stamps = _Stamps(source, column, rows, lines[rows], {k: v[rows] for k, v in fields.items()})
    for name, what in (("year", "a date"), ("offset", "a time zone")):
        stamps.refuse(
            stamps.has(name) != stamps.has(name)[0],
            f"and the time on line {stamps.lines[0] + 1} differ: only one has {what}. "
            "Write all times in one way.",
        )
    dated, zoned = bool(stamps.has("year")[0]), bool(stamps.has("offset")[0])
    seconds, period = _time_of_day(stamps, dated, header)
    seconds -= np.nan_to_num(stamps.fields["offset"])
    certain = False
    if dated:
        seconds, certain = _with_dates(stamps, seconds, order)
        if not zoned:
            _look_for_daylight_saving(stamps, seconds)
    elif period:
        seconds = _unwrapped(seconds, period)
    whole[rows], fraction[rows] = seconds, np.nan_to_num(stamps.fields["fraction"])
    return Instants(whole, fraction, dated, zoned, certain)


def _time_of_day(stamps: _Stamps, dated: bool, header: str) -> tuple[Array, int | None]:
    """Whole seconds, and the period after which the clock starts again, if it does."""
    hour, minute, second, half, days = (
        np.nan_to_num(stamps.fields[name]) for name in ("hour", "minute", "second", "half", "days")
    )
    wrong = (minute > 59) | (second > 60) | (stamps.has("half") & (hour > 12))
    stamps.refuse(wrong | (dated & (hour > 24)), "is not a time of day.")
    two_fields = stamps.has("hour") & ~stamps.has("second")
    if not dated and two_fields.any() and not stamps.has("half").any():
        says_hours = re.search(r"h:mm", header, re.I)
        says_minutes = not says_hours and re.search(r"m(in)?:s", header, re.I)
        if says_minutes or (two_fields & stamps.has("fraction")).any():
            seconds = (HOUR * hour + 60 * minute + second) / np.where(two_fields, 60, 1)
            return seconds, HOUR if seconds.max() < HOUR else None
        if not says_hours:
            cause = "may be hours and minutes, or minutes and seconds."
            way_out = "Put hh:mm or mm:ss in the column's header."
            stamps.refuse(two_fields & (hour > 24), f"{cause} {way_out}")
            if two_fields.all() and not hour[0] and not minute[0]:  # as a stopwatch starts
                stamps.source.doubt(
                    stamps.lines[0], f"the times {cause} They are read as the first. {way_out}"
                )
    else:
        stamps.refuse(two_fields & stamps.has("fraction"), "has a fraction, but no seconds.")
    hour = np.where(stamps.has("half"), hour % 12 + half, hour)
    seconds = DAY * days + HOUR * hour + 60 * minute + second
    return seconds, DAY if seconds.max() <= DAY and not stamps.has("days").any() else None


def _unwrapped(seconds: Array, period: int) -> Array:
    """Adds a day at each midnight: where the clock goes back by more than half of one."""
    steps = np.diff(seconds)
    if np.sign((steps + period / 2) % period - period / 2).sum() < 0 and (steps < 0).any():
        return seconds - period * np.r_[0, np.cumsum(steps > period / 2)]  # newest first
    return seconds + period * np.r_[0, np.cumsum(steps < -period / 2)]


def _days(fields: dict[str, Array], order: str) -> Array:
    """Days since 1970, and NaN for a date that the calendar does not have."""
    first, middle, last = fields["first"], fields["middle"], fields["year"]
    guess = {"dmy": (last, middle, first), "mdy": (last, first, middle)}
    year, month, day = (
        np.where(np.isnan(first), fields[name], guessed)
        for name, guessed in zip(
            ("year", "month", "day"), guess.get(order, (first, middle, last)), strict=True
        )
    )
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    months = (12 * (year - 1970) + month - 1).astype(int).astype("datetime64[M]")
    following = months + np.timedelta64(1, "M")
    begin, end = (m.astype("datetime64[D]").astype(float) for m in (months, following))
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= end - begin) & (year < 9999)
    return np.where(valid, begin + day - 1, np.nan)


def _with_dates(stamps: _Stamps, seconds: Array, order: str | None) -> tuple[Array, bool]:
    """Seconds since 1970, and whether the order of day and month is certain."""
    if order or not stamps.has("first").any() or (stamps.fields["dotted"] == 1).all():
        orders: tuple[str, ...] = (order or "dmy",)
    else:
        orders = DATE_ORDERS
    days = {order: _days(stamps.fields, order) for order in orders}
    valid = {order: DAY * d + seconds for order, d in days.items() if not np.isnan(d).any()}
    if not valid:
        furthest = max(np.isnan(d).argmax() for d in days.values())
        raise stamps.error(furthest, "is not a date, if all dates are written in one order.")
    (order, one), *others = valid.items()
    differs = np.any([other - other[0] != one - one[0] for _, other in others], axis=0)
    if not differs.any():
        return one, all(other[0] == one[0] for _, other in others)
    # Rows that run on through midnight show which field is the day.
    same_day = np.diff(days[order]) == 0
    usual = min(2 * abs(np.diff(one)[same_day]).max(initial=0), DAY)
    smooth = [order for order, times in valid.items() if abs(np.diff(times)).max() <= usual]
    if len(smooth) == 1:
        return valid[smooth[0]], True
    choices = " or ".join(f"date_order={order!r}" for order in valid)
    raise stamps.error(
        np.argmax(differs),
        f"is ambiguous: the file does not show which field is the day and which the month. "
        f"Pass {choices}, or write dates as 2024-12-31.",
    )


def _look_for_daylight_saving(stamps: _Stamps, seconds: Array) -> None:
    """Doubts a step that is an hour off, in a Sunday night of spring or autumn."""
    steps = abs(np.diff(seconds))
    if len(steps) < 2 or (usual := np.sort(steps)[(len(steps) - 1) // 2]) > HOUR:
        return
    earlier = np.minimum(seconds[:-1], seconds[1:])
    month = earlier.astype(int).astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    night = (earlier // DAY % 7 == 3) & (earlier % DAY <= 3 * HOUR)  # 1970 began on a Thursday
    jump = abs(abs(steps - usual) - HOUR) <= max(usual / 4, 1)
    for index in np.flatnonzero(jump & night & np.isin(month, (3, 4, 9, 10, 11)))[:1]:
        stamps.source.doubt(
            stamps.lines[index + 1],
            "the clock jumps by an hour, as at a change of daylight saving time. The times are "
            "read as written. If the clock was changed, add the zone to each, as in 03:00+02:00.",
        )
