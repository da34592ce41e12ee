"""Dates and times in Stata, SPSS and SAS, which are numbers that only a display format marks."""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import datetime, timedelta

_DAY = 86_400
_ORIGIN, _SPSS_ORIGIN = datetime(1960, 1, 1), datetime(1582, 10, 14)


def _date(days: float, origin: datetime = _ORIGIN) -> str:
    return str((origin + timedelta(days)).date())


def _timestamp(seconds: float, origin: datetime = _ORIGIN) -> str:
    return (origin + timedelta(seconds=seconds)).isoformat(" ", "microseconds")


def _time(seconds: float) -> str:
    """It may be a time elapsed, so its hours go past 24."""
    minutes, rest = divmod(round(abs(seconds), 6), 60)
    return f"{'-' * (seconds < 0)}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{rest:09.6f}"


# A year (%ty), and SPSS's weekday and month, are plain numbers.
_STATA: dict[str, Callable[[float], str]] = {
    r"%-?t?d.*": _date,
    r"%-?t[cC][Hh]+:MM(:SS)?": lambda ms: (_time if 0 <= ms < 1000 * _DAY else _timestamp)(
        ms / 1000
    ),
    r"%-?t[cC].*": lambda ms: _timestamp(ms / 1000),
}
_STATA_PERIODS = {"w": "weeks", "m": "months", "q": "quarters", "h": "half-years"}
_SPSS: dict[str, Callable[[float], str]] = {
    r"[AEJS]?DATE|QYR|MOYR|WKYR": lambda seconds: _date(seconds // _DAY, _SPSS_ORIGIN),
    r"DATETIME|YMDHMS": lambda seconds: _timestamp(seconds, _SPSS_ORIGIN),
    r"[DM]?TIME": _time,
}
_SAS: dict[str, Callable[[float], str]] = {
    r"DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM\w*|EURDFDT"
    r"|(B|E|IS)8601(D[TNZX]|LX)": _timestamp,
    r"TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|NLTIM\w*|(B|E|IS)8601(T[MZX]|LZ)": _time,
    r"DATE|DAY|DOWNAME|JUL(IAN|DAY)|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|YEAR"
    r"|MON(YY|NAME|TH)|QTRR?|(YY)?WEEK[UVW]|WEEKDAY|(WEEK|WORD)DAT[EX]|NLDATE\w*|EURDF\w+"
    r"|MINGUO|NENGO|(B|E|IS)8601DA": _date,
}
_BY_READER = {"read_dta": _STATA, "read_sav": _SPSS, "read_por": _SPSS}


def counted_unit(display_format: str) -> str | None:
    """What a column counts, if it has Stata's format of a period."""
    if not (found := re.match(r"%-?t([wmqhb])", display_format)):
        return None
    return "business days" if found[1] == "b" else f"{_STATA_PERIODS[found[1]]} since 1960"


def date_writer(reader: str, display_format: str) -> Callable[[float], str] | None:
    """What turns a stored number into its date or time, if the format is of one."""
    name = display_format if reader == "read_dta" else display_format.upper().rstrip("0123456789.")
    writers = _BY_READER.get(reader, _SAS)
    return next((write for pattern, write in writers.items() if re.fullmatch(pattern, name)), None)
