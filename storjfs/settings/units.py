"""Sizes, rates, durations and times, as people type them."""

import re
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import click

_NUMBER = r"([0-9]{1,20}(?:\.[0-9]{1,20})?|\.[0-9]{1,20})"
_SIZE = re.compile(rf"{_NUMBER}\s*(?:([kmgtp])(i?))?(b|bytes?)?", re.IGNORECASE | re.ASCII)
_BIT_RATE = re.compile(rf"{_NUMBER}\s*([kmgKMG])(?:bps|[bB]its?(?:/s)?)")
_DURATION_PART = re.compile(rf"{_NUMBER}\s*([a-zA-Z]+)\s*")
_SECONDS = {
    name: Decimal(seconds)
    for names, seconds in [
        ("ms", "0.001"),
        ("s sec secs second seconds", "1"),
        ("m min mins minute minutes", "60"),
        ("h hr hrs hour hours", "3600"),
        ("d day days", "86400"),
        ("w week weeks", "604800"),
        ("y year years", "31536000"),
    ]
    for name in names.split()
}
_LONGEST_DURATION = 100 * _SECONDS["y"]
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LAST_SECOND = int(datetime(9999, 1, 1, tzinfo=UTC).timestamp())


def parse_size(text: str) -> int:
    """As in GNU tools, G and GiB are powers of 1024 and GB is a power of 1000."""
    match = _SIZE.fullmatch(_tidy(text))
    if not match:
        raise ValueError(f"{text!r} is not a size; write it like 500M, 10GiB or 1.5 GB")
    number, prefix, binary, suffix = match.groups()
    if not prefix and "." in number:
        raise ValueError(f"{text!r} needs a unit, such as {number}G")
    base = 1000 if suffix and not binary else 1024
    return int(Decimal(number) * base ** ("kmgtp".index(prefix.lower()) + 1 if prefix else 0))


def parse_rate(text: str) -> int:
    """Bytes a second. Zero means no limit."""
    tidy = _tidy(text)
    if tidy.lower() in ("off", "0"):
        return 0
    if match := _BIT_RATE.fullmatch(tidy):
        rate = int(Decimal(match[1]) * 1000 ** ("kmg".index(match[2].lower()) + 1) / 8)
    elif re.search(r"[KMG]b(/s)?$", tidy):
        raise ValueError(f"{text!r} could mean bits or bytes; write Mbit for bits or MB for bytes")
    elif _SIZE.fullmatch(amount := re.sub(r"(/s|ps)$", "", tidy)):
        rate = parse_size(amount)
    else:
        raise ValueError(f"{text!r} is not a rate; write it like 500K, 10MB/s or 50Mbit")
    if rate < 1000:
        raise ValueError(f"{text!r} is under 1 kB a second; give a unit, as in 500K or 10M")
    return rate


def parse_duration(text: str) -> float:
    """Seconds. A bare number is seconds too."""
    tidy = _tidy(text)
    if re.fullmatch(_NUMBER, tidy):
        tidy += "s"
    parts = _DURATION_PART.findall(tidy)
    if any(unit == "M" or unit.lower().startswith("mo") for _, unit in parts):
        raise ValueError(f"{text!r} is ambiguous: write minutes as 5m, and months as days, such as 30d")
    if not parts or _DURATION_PART.sub("", tidy) or any(unit.lower() not in _SECONDS for _, unit in parts):
        raise ValueError(f"{text!r} is not a duration; write it like 30s, 5m, 1h30m or 7d")
    seconds = sum(Decimal(number) * _SECONDS[unit.lower()] for number, unit in parts)
    if seconds > _LONGEST_DURATION:
        raise ValueError(f"{text!r} is more than 100 years")
    return float(seconds)


def parse_past_time(text: str) -> int:
    """Nanoseconds since the epoch."""
    tidy, now = " ".join(text.split()), time.time_ns()
    if tidy.lower() == "now":
        return now
    if tidy.lower().endswith(" ago"):
        return now - _span_ns(tidy[:-4])
    if _DURATION_PART.fullmatch(tidy):
        raise ValueError(f"{text!r} is not a time; did you mean '{tidy} ago'?")
    if tidy.lower() == "yesterday":  # as GNU date reads it
        return now - _span_ns("1d")
    moment = _calendar_ns(_with_date(tidy), "'2h ago'")
    if moment > now:
        raise ValueError(f"{text!r} is in the future; here it is now {format_time(now)}")
    return moment


def parse_expiry(text: str) -> int:
    """Nanoseconds since the epoch, from a lifetime or a date."""
    tidy, now = " ".join(text.split()).removeprefix("in ").removeprefix("+"), time.time_ns()
    is_date = re.search(r"[0-9][-/:]|[0-9]\.[0-9]+\.", tidy)
    moment = _calendar_ns(tidy, "7d") if is_date else now + _span_ns(tidy)
    if moment <= now:
        raise ValueError(f"{text!r} is not in the future")
    return moment


def format_time(ns: int) -> str:
    """Local time with its offset, which the parsers here read back."""
    seconds = min(max(ns // 10**9, 0), _LAST_SECOND)  # a grant or a server can name any time
    return datetime.fromtimestamp(seconds, UTC).astimezone().isoformat(" ")


def _tidy(text: str) -> str:
    if re.search(r"[0-9],[0-9]", text):
        raise ValueError(f"the comma in {text!r} could mark decimals or thousands; write 1.5 or 1500")
    return " ".join(text.split())


def _span_ns(text: str) -> int:
    if re.fullmatch(_NUMBER, text):
        raise ValueError(f"{text!r} needs a unit, such as {text}h or {text}d")
    return round(parse_duration(text) * 1e9)


def _calendar_ns(text: str, other_form: str) -> int:
    if re.match(r"[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{2,4}", text):
        raise ValueError(f"in {text!r} either the day or the month could come first; write YYYY-MM-DD")
    iso = re.sub(r"^([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})", _padded_date, text.upper())
    iso = re.sub(r"(?<=[ T])([0-9]:)", r"0\1", iso)
    iso = re.sub(r" ?(UTC|GMT|Z)$", "+00:00" if ":" in iso else " 00:00+00:00", iso)
    iso = re.sub(r" (?=[+-][0-9:]+$)", "", iso)
    try:
        moment = datetime.fromisoformat(iso)
        readings = [moment.replace(fold=fold).astimezone() for fold in (0, 1)]
    except (ValueError, OverflowError):
        raise ValueError(
            f"{text!r} is not a time; write it like '2026-03-01 14:00' or {other_form}"
        ) from None
    if readings[0] != readings[1]:
        choices = " or ".join(repr(reading.isoformat(" ")) for reading in readings)
        raise ValueError(f"the clocks changed around {text!r}, so it is ambiguous; write {choices}")
    return (readings[0] - _EPOCH) // timedelta(microseconds=1) * 1000


def _with_date(text: str) -> str:
    """Give "14:00", "today 14:00" and "yesterday at 14:00" their date."""
    if not (match := re.fullmatch(r"(?:(today|yesterday) (?:at )?)?([0-9]{1,2}:.*)", text, re.IGNORECASE)):
        return text
    days_back = int((match[1] or "").lower() == "yesterday")
    return f"{datetime.now().date() - timedelta(days=days_back)} {match[2]}"


def _padded_date(match: re.Match[str]) -> str:
    return f"{match[1]}-{match[2]:0>2}-{match[3]:0>2}"


def _option_type(name: str, parse: Callable[[str], float]) -> "click.ParamType[float]":
    def convert(value: object) -> float:
        return parse(str(value))

    convert.__name__ = name  # what the help shows
    return click.types.FuncParamType(convert)


SIZE = _option_type("size", parse_size)
RATE = _option_type("rate", parse_rate)
DURATION = _option_type("duration", parse_duration)
PAST_TIME = _option_type("time", parse_past_time)
EXPIRY = _option_type("when", parse_expiry)
