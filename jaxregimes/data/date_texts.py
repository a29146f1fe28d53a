"""Dates as they are written, settled a whole column at a time."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# English, German, French, Spanish, Italian, Portuguese and Dutch; any three letters or more.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_S, _YEAR, _ANY_YEAR = r"[-/. _:,]*", r"(?P<year>\d{4})", r"'?(?P<year>\d{4}|\d\d)"
_NAME, _DAY = r"(?P<name>[a-z]{3,10})", r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_PATTERNS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        rf"{_YEAR}[-/. ] ?(?P<month>\d\d?)[-/. ] ?(?P<day>\d\d?)\.?",
        r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?" + _ANY_YEAR,
        rf"{_ANY_YEAR}{_S}(?:q|qtr|t|k){_S}0?(?P<quarter>[1-4])",
        rf"(?:q|qtr|t){_S}(?P<quarter>[1-4]){_S}{_ANY_YEAR}",
        rf"(?P<quarter>[1-4])(?:st|nd|rd|th|\.)? ?(?:q|quarter|quartal){_S}{_ANY_YEAR}",
        rf"{_YEAR}{_S}[hs](?P<half>[12])",
        rf"{_YEAR}{_S}w(?P<week>\d\d?)",
        rf"{_YEAR}{_S}(?:m13|q05|s03|a01|annual)",  # the year's mean, after its parts
        rf"{_YEAR}(?:{_S}m{_S}|[-/ _:])(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/ ]{_YEAR}",
        rf"{_NAME}{_S}{_ANY_YEAR}",
        rf"{_YEAR}{_S}{_NAME}(?:{_S}{_DAY})?",
        rf"{_DAY}{_S}(?:de )?{_NAME}{_S}(?:de )?{_ANY_YEAR}",
        rf"{_NAME}{_S}{_DAY}[-/, ]+{_ANY_YEAR}",
        rf"(?:fy ?)?{_YEAR}(?:\.0)?",
    )
]
_TIME = re.compile(
    r"(?:t|,? +)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
# 20240406T0230, or 2024-04-06 02 with the hour alone.
_COMPACT = re.compile(r"^(\d{4})-?(\d\d)-?(\d\d)[t ]([0-2]\d):?(\d\d)?:?(\d\d)?(?=z?$)")
_DECORATION = re.compile(
    r"^'|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |( ?\*+| ?[(\[][a-z]{1,2}[)\]]| [per])$"
)
_DATE_WORDS = re.compile(
    r"(obs(ervation)?|ref|sas|trade|trading|as ?of)?(date|time|period)(time|period|stamp)?s?"
    r"|year|yr|month|quarter|week|day|datum|jahr|monat|zeit(raum)?|fecha|annee|ann\u00e9e|ds|yyyy\w*"
    r"|yearmonth|datehour(minute)?"
)
_CJK = str.maketrans({"\u5e74": "-", "\u6708": "-", "\u65e5": "", "\u2013": "-", "\u2011": "-"})
_MONTH_LENGTHS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
MONTHS_IN = {"year": 12, "half": 6, "quarter": 3, "month": 1}


class Written(NamedTuple):
    """A date's parts. With a `mark`, the month and day may be the other way round."""

    year: int
    month: int
    day: int
    kind: str  # "year", "half", "quarter", "month" or "day"
    mark: str | None = None
    seconds: float = 0.0
    offset: int | None = None  # minutes east of UTC


class DateError(ValueError):
    """Why a column cannot be read, and the place of the cell that shows it."""

    def __init__(self, place: int, reason: str) -> None:
        super().__init__(reason)
        self.place = place


def squeezed(name: object) -> str:
    """A name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", str(name).casefold())


def names_dates(name: object) -> bool:
    return _DATE_WORDS.fullmatch(squeezed(name)) is not None


def month_number(text: Any) -> int | None:
    return _MONTHS.get(_simplified(text).rstrip("."))


def read_date(cell: Any) -> Written | None:
    """By its form alone: whether that day exists is for `settle_dates` to say."""
    if isinstance(cell, datetime.date):
        moment = pd.Timestamp(cell)
        clock = moment.tz_localize(None)
        offset = None if moment.tz is None else round(moment.utcoffset().total_seconds() / 60)
        seconds = (clock - clock.normalize()).total_seconds()
        return Written(cell.year, cell.month, cell.day, "day", None, seconds, offset)
    if len(text := str(cell)) > 60:
        return None
    text, clock = _DECORATION.sub("", _simplified(text)), (0.0, None)
    text = _COMPACT.sub(lambda found: "{}-{}-{} {}:{}:{}".format(*found.groups("00")), text)
    if ":" in text and (time := _TIME.search(text)):
        text, clock = text[: time.start()], _clock(*time.groups())
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _PATTERNS)), None)
    parts = {} if match is None else match.groupdict()
    if not parts or parts.get("name", "jan") not in _MONTHS:
        return None
    year = int(parts["year"])
    if len(parts["year"]) == 4 and not 1000 <= year <= 2500:
        return None
    if "first" in parts:
        return Written(
            year, int(parts["first"]), int(parts["second"]), "day", parts["mark"], *clock
        )
    if "week" in parts:
        start = datetime.date.fromisocalendar(year, 1, 1)
        return read_date(start + datetime.timedelta(weeks=int(parts["week"]) - 1))
    for kind in parts.keys() & {"half", "quarter"}:
        return Written(year, MONTHS_IN[kind] * (int(parts[kind]) - 1) + 1, 1, kind)
    month = _MONTHS[parts["name"]] if "name" in parts else int(parts.get("month", 1))
    kind = "day" if parts.get("day") else "year" if len(parts) == 1 else "month"
    return Written(year, month, int(parts.get("day") or 1), kind, None, *clock)


def settle_dates(
    written: Sequence[Written], day_first: bool | None = None
) -> tuple[pd.DatetimeIndex, bool | None]:
    """The dates, and whether the day came first if the form left that open."""
    if all(date.mark is None for date in written):
        return _assemble(written, False), None
    if len(once := list(dict.fromkeys(written))) < len(written):  # repeats would hide the spacing
        try:
            dates, day_first = settle_dates(once, day_first)
        except DateError as error:
            raise DateError(written.index(once[error.place]), str(error)) from None
        places = {date: place for place, date in enumerate(once)}
        return dates[[places[date] for date in written]], day_first
    if day_first is not None:
        return _assemble(written, day_first), day_first
    readings, failures = {}, []
    for order in (False, True):
        try:
            readings[order] = _assemble(written, order)
        except DateError as failure:
            failures.append(failure)
    if not readings:
        raise max(failures, key=lambda failure: failure.place)
    if len(readings) == 2 and not readings[False].equals(readings[True]):
        rough = {order: _roughness(dates) for order, dates in readings.items()}
        better = rough[True] < rough[False]
        if rough[not better] > 3 * rough[better]:
            return readings[better], better
        if not all(date.mark in (".", None) for date in written):  # dots go with the day first
            raise DateError(
                int(np.argmax(readings[False] != readings[True])),
                "is ambiguous: the whole column reads as well day-first as month-first. Say which "
                "with day_first=True or False, or --day-first or --month-first",
            )
    return readings[max(readings)], max(readings)


def parse_dates(texts: pd.Index | pd.Series) -> pd.DatetimeIndex | None:
    """None unless every entry is a date, beyond doubt."""
    written = [date for text in texts if (date := read_date(text)) is not None]
    try:
        return settle_dates(written)[0] if written and len(written) == len(texts) else None
    except DateError:
        return None


def period_of(text: str) -> tuple[pd.Timestamp, pd.Timestamp] | None:
    """The first and last moments of the year, quarter, month, day or time that `text` names."""
    date, found = read_date(text), parse_dates(pd.Index([text]))
    if date is None or found is None:
        return None
    start = found[0].tz_localize(None)
    if date.kind == "day" and (":" in text or date.seconds):
        return start, start
    length = (
        pd.DateOffset(days=1) if date.kind == "day" else pd.DateOffset(months=MONTHS_IN[date.kind])
    )
    return start, start + length - pd.Timedelta(microseconds=1)


def dates_in_numbers(values: np.ndarray, named: bool) -> list[Written] | None:
    """Years, 198403, 19840331, 1984033123, 1984.25, Excel's day counts or Unix times. Unless the
    column is `named` as dates are, they must rise or fall in a calendar's steps."""
    if not np.isfinite(values).all():
        return None
    if (written := compact_times(values)) and (named or len(set(values)) > 2):
        return written
    written = _decode_numbers(values, named)
    if written is None or named:
        return written
    try:
        dates = settle_dates(written)[0]
    except DateError:
        return None
    if values.min() > 10_000_000:  # too long to be dates by chance, so any order will do
        dates = dates.sort_values()
    days = np.abs(np.diff(dates) / np.timedelta64(1, "D"))
    usual = np.median(days) if len(days) else 0
    calendrical = any(
        low <= usual <= high for low, high in ((1, 1), (7, 7), (28, 31), (89, 92), (365, 366))
    )
    return written if calendrical and _roughness(dates) <= (12 if usual == 1 else 3.5) else None


def compact_times(values: np.ndarray) -> list[Written] | None:
    """A day, and then the hour and any minute and second, run together. As Unix times, these
    would be in the 2030s or the 1970s."""
    for digits, form in ((10, "%Y%m%d%H"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")):
        years = values / 10 ** (digits - 4)
        if ((years >= 1900) & (years < 2100) & (values % 1 == 0)).all():
            texts = pd.Index(values.astype(np.int64)).astype(str)
            moments = pd.to_datetime(texts, format=form, errors="coerce")
            if (moments.strftime(form) == texts).all():
                return [date for moment in moments if (date := read_date(moment)) is not None]
    return None


def _decode_numbers(values: np.ndarray, named: bool) -> list[Written] | None:
    low, high = values.min(), values.max()
    whole = np.floor(values).astype(np.int64) if max(-low, high) < 1e14 else values
    rest = values - whole
    if low >= 1000 and high < 2500:
        if not rest.any():
            return [Written(int(year), 1, 1, "year") for year in whole]
        months = np.round(100 * rest)  # 1984.03 for March
        if (
            not (np.abs(100 * rest - months) < 1e-6).all()
            or not 1 <= months.min() <= months.max() <= 12
        ):
            middle = 0.5 if (np.abs(12 * rest % 1 - 0.5) < 0.1).all() else 0.0
            months = 1 + np.round(12 * rest - middle)
            if not middle and (np.abs(1 + 12 * rest - months) > 0.07).any():
                return None
        return [Written(int(y), int(m), 1, "month") for y, m in zip(whole, months, strict=True)]
    if not rest.any() and low > 100_000 and high < 250_000:
        return [Written(*divmod(int(v), 100), 1, "month") for v in whole]
    if not rest.any() and low > 10_000_000 and high < 25_000_000:
        return [Written(int(v) // 10_000, *divmod(int(v) % 10_000, 100), "day") for v in whole]
    if low > 16_000 and high < 22_000 and len(values) > 4 and set(values % 10) == {1, 2, 3, 4}:
        return [Written(int(v) // 10, 3 * (int(v) % 10) - 2, 1, "quarter") for v in whole]
    if low > (2500 if named else 10_000) and high < 80_000:
        moments = pd.Timestamp("1899-12-30") + pd.to_timedelta(np.round(86_400 * values), "s")
    elif named and low > 1e8 and high < 5e12:
        moments = pd.to_datetime(values, unit="s" if high < 5e9 else "ms")
    else:
        return None
    return [date for moment in moments if (date := read_date(moment)) is not None]


def _simplified(text: Any) -> str:
    text = str(text).strip().lower()
    if not text.isascii():
        parts = unicodedata.normalize("NFKD", text.translate(_CJK))
        text = "".join(c for c in parts if not unicodedata.combining(c)).rstrip("-")
    return " ".join(text.split())


def _clock(hour: str, minute: str, second: str, half: str, zone: str) -> tuple[float, Any]:
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    offset = None
    if zone:
        digits = re.sub(r"\D", "", zone).ljust(4, "0")
        offset = (60 * int(digits[:2]) + int(digits[2:])) * (-1 if zone[0] == "-" else 1)
    return 3600 * hours + 60 * int(minute) + float(second or 0), offset


def _assemble(written: Sequence[Written], day_first: bool) -> pd.DatetimeIndex:
    years, months, days = np.array(
        [(d.year, d.day, d.month) if day_first and d.mark else d[:3] for d in written]
    ).T
    years = _with_centuries(years)
    lengths = _MONTH_LENGTHS[months.clip(1, 12) - 1]
    lengths += (months == 2) & (years % 4 == 0) & ((years % 100 != 0) | (years % 400 == 0))
    if (impossible := (months < 1) | (months > 12) | (days < 1) | (days > lengths)).any():
        raise DateError(int(impossible.argmax()), "is not a date that exists. Correct it")
    starts = (12 * (years - 1970) + months - 1).astype("datetime64[M]").astype("datetime64[us]")
    seconds = np.array([date.seconds for date in written])
    elapsed = 86_400_000_000 * (days - 1) + np.round(1e6 * seconds).astype(np.int64)
    dates = pd.DatetimeIndex(starts + elapsed.astype("timedelta64[us]"))
    offsets = [date.offset for date in written]
    if None in offsets or not seconds.any():  # at midnight, a zone adds nothing to a day's name
        return dates
    instants = (dates - np.array(offsets).astype("timedelta64[m]")).tz_localize("UTC")
    fixed = datetime.timezone(datetime.timedelta(minutes=offsets[0] or 0))
    return instants.tz_convert(fixed) if len(set(offsets)) == 1 else instants


def _with_centuries(years: np.ndarray) -> np.ndarray:
    """Two-digit years run on across a century's end, and stop within ten years of today."""
    short = years < 100
    if not short.any():
        return years
    running = np.round(np.unwrap(years % 100, period=100)).astype(int)
    anchor = int(np.argmin(short)) if not short.all() else int(running.argmax())
    latest = years[anchor] if not short.all() else datetime.date.today().year + 10
    return np.where(short, running + (latest - running[anchor]) // 100 * 100, years)


def _roughness(dates: pd.DatetimeIndex) -> float:
    """The longest step over the usual one, and far more if the dates are out of order."""
    if len(dates) < 3:
        return 1.0
    steps = (dates[1:] - dates[:-1]) / pd.Timedelta(days=1)
    ordered = (steps > 0).all() or (steps < 0).all()
    spacing = np.diff(np.sort(np.append(0, np.cumsum(steps))))
    return float(spacing.max() / max(np.median(spacing), 1e-9) * (1 if ordered else 100))
