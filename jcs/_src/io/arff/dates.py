"""Dates in ARFF, whose formats are those of Java's SimpleDateFormat."""

import math
import re
from datetime import UTC, datetime

ISO = "yyyy-MM-dd'T'HH:mm:ss"

# Each run of letters, with its code in strptime.
_FIELDS = {
    **{"yyyy": "%Y", "y": "%y", "yy": "%y", "MMMM": "%B", "MMM": "%b", "MM": "%m", "M": "%m"},
    **{"dd": "%d", "d": "%d", "DDD": "%j", "D": "%j", "EEEE": "%A", "EEE": "%a", "E": "%a"},
    **{"HH": "%H", "H": "%H", "hh": "%I", "h": "%I", "a": "%p", "mm": "%M", "m": "%M"},
    **{"ss": "%S", "s": "%S", "SSS": "%f", "Z": "%z", "XX": "%z", "XXX": "%z"},
}
_PART = re.compile(r"'([^']*)'|([a-zA-Z])\2*|.")


def to_strptime(pattern: str) -> str | None:
    """The same format in Python's notation, or None if there is none."""
    fields, codes = [], []
    for part in _PART.finditer(pattern):
        if part[2]:
            fields.append(_FIELDS.get(part[0]))
            codes.append(fields[-1])
        else:
            codes.append((part[0] if part[1] is None else part[1] or "'").replace("%", "%%"))
    if None in fields or len(set(fields)) < len(fields):
        return None
    # Without a year, strptime counts from 1900 and Java from 1970.
    return "".join(codes) + ("" if {"%Y", "%y"} & set(fields) else "\0%Y")


def to_seconds(text: str, form: str) -> float:
    """Seconds since 1970, in UTC unless the text gives an offset; NaN if it is no such date."""
    text, long_form = f"{text}\0{1970}" if "\0" in form else text, form.replace("%y", "%Y")
    if long_form != form and (date := _parsed(text, form)):
        # Java puts a year of two digits within the 80 years before today and the 20 after.
        now = datetime.now(UTC)
        last = now.year + 20 - (date.timetuple()[1:6] >= now.timetuple()[1:6])
        return date.replace(year=last - (last - date.year) % 100).timestamp()
    return date.timestamp() if (date := _parsed(text, long_form)) else math.nan


def _parsed(text: str, form: str) -> datetime | None:
    try:
        date = datetime.strptime(text, form)
    except ValueError:
        return None
    return date.replace(tzinfo=date.tzinfo or UTC)
