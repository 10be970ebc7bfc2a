"""Numbers and times, as logs and spreadsheets spell them. Each reader raises ValueError with the cause."""

import math
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

from dateutil import parser as date_parser

from fbserve.config.names import normal

_LONGEST_NAME = 64
MAX_TOKENS = 100_000_000
_EPOCH = datetime(1970, 1, 1)
_GAPS = re.compile(r"[\s'’_]")
AMBIGUOUS = re.compile(r"\s*([1-9]\d{0,2})([.,])(\d{3})\s*")  # Its mark may set off decimals or thousands.
_NUMBER = re.compile(r"[-−+]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d{2})(?!\d)")
_CLOCK = re.compile(r"(?<![\d+])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_NOTHING = ("", "null", "none", "nan", "n/a", "na", "-", "#n/a", "\\n", "<na>")
_TRUE = ("true", "t", "yes", "y", "hit", "wahr", "vrai", "verdadero")
_FALSE = ("false", "f", "no", "n", "falsch", "faux", "falso")
# A span of one of these kinds is no call to a model. Any tokens that it has are the sum of the calls within it.
_PARENT_SPANS: tuple[str, ...]
_PARENT_SPANS = ("chain", "agent", "workflow", "task", "tool", "retriever", "invoke_agent", "invoke_workflow")
_PARENT_SPANS += ("span", "guardrail", "evaluator", "execute_tool")
# OTLP's code for an error is 2, and Helicone's are negative.
_FAILED = re.compile(r"([45]\d\d|2|-\d)(\.0+)?( \D+)?|(status_code_)?error(ed)?|fail(ed|ure)?|time(d.?)?out")
_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_CANCELLED = re.compile(r"499(\.0+)?|cancell?ed|abort(ed)?")


def _number(text: str) -> float:
    text = _GAPS.sub("", text).replace("−", "-")
    if text.count(",") > 1 or text.rfind(".") > text.rfind(",") >= 0:
        text = text.replace(",", "")
    elif "," in text or text.count(".") > 1:
        text = text.replace(".", "").replace(",", ".")
    return float(text)


def _is_number(text: str) -> bool:
    return not _NUMERIC_DATE.match(text.strip()) and bool(_NUMBER.fullmatch(_GAPS.sub("", text)))


def number(text: str) -> float | None:
    with suppress(ValueError):
        return _number(text) if _is_number(text := unicodedata.normalize("NFKC", text)) else None
    return None


def _word(value: Any) -> str:
    return unicodedata.normalize("NFKC", str(value)[:100]).strip().lower()


def is_nothing(value: Any) -> bool:
    return _word(value) in _NOTHING


def is_flag(value: Any) -> bool:
    return _word(value) in (*_TRUE, *_FALSE, "miss")


def is_true(value: Any) -> bool:
    return _word(value) in _TRUE or number(_word(value)) == 1


def is_hit(value: Any) -> bool:
    """A flag, or the id of the answer that was repeated."""
    return is_true(value) or bool(_ID.fullmatch(_word(value)) and _word(value).strip("0-"))


def is_false(value: Any) -> bool:
    return _word(value) in _FALSE or number(_word(value)) == 0


def says_streamed(value: Any) -> bool:
    """A flag, or the name of Bedrock's operation."""
    return not (is_false(value) or _word(value) in ("converse", "invokemodel"))


def is_error(value: Any) -> bool:
    return bool(value) and not is_false(value) and _word(value) not in (*_NOTHING, "{}", "[]", "ok", "success")


def has_failed(status: Any) -> bool:
    return bool(_FAILED.fullmatch(_word(status)))


def is_cancelled(status: Any) -> bool:
    return bool(_CANCELLED.fullmatch(_word(status)))


def is_a_parent_span(kind: Any) -> bool:
    return _word(kind) in _PARENT_SPANS


def is_another_unit(unit: Any) -> bool:
    return _word(unit) in ("characters", "chars", "bytes", "words", "images")


def is_refused(status: Any) -> bool:
    return _word(status) in ("refused", "rejected")


def is_abandoned(cause: Any) -> bool:
    return _word(cause) == "abandoned"


def shown(name: str) -> str:
    """A field's name, made safe for a terminal."""
    return "".join(char if char.isprintable() else "?" for char in name.strip()[:_LONGEST_NAME])


def session_name(value: Any) -> str:
    return "" if value is None else unicodedata.normalize("NFKC", str(value)).strip()


def label(value: Any) -> str:
    """A tenant or a class as the server would spell it, so that it is safe in a header and on a terminal."""
    return "" if value is None else _label(str(value))


@lru_cache(maxsize=4096)
def _label(text: str) -> str:
    name = normal(re.sub(r"^(\d+)\.0+$", r"\1", unicodedata.normalize("NFKC", text).strip()))
    plain = "".join(filter(str.isprintable, name[:_LONGEST_NAME]))
    if name in ("null", "none", "nan", "n/a", "#n/a"):
        return ""
    return name if plain == name else f"{plain}~{zlib.crc32(name.encode(errors='replace')):08x}"


def token_count(value: Any) -> int:
    """A length, with 0 for a request that failed."""
    text = str(value).strip().lower()
    if text in _NOTHING or number(text) == -1:  # Gateways write -1 for a count that they don't know.
        return 0
    try:
        count = _number(text)
    except ValueError:
        count = math.nan
    if count < 0:
        raise ValueError(f"the length {text[:40]} is negative. Remove the row, or write 0 for a failed request.")
    if not count <= MAX_TOKENS or count != int(count):
        fix = f"Write a whole number up to {MAX_TOKENS:,}, or name another field with --columns."
        raise ValueError(f"'{shown(text[:40])}' is not a token count. {fix}")
    return int(count)


def is_count(value: Any) -> bool:
    """In any column's form."""
    with suppress(ValueError):
        return bool(AMBIGUOUS.fullmatch(str(value))) or token_count(value) >= 0
    return False


def seconds(value: Any) -> float:
    """A length of time, with 0 for an empty cell."""
    text = unicodedata.normalize("NFKC", str(value)).strip().lower()
    if text in _NOTHING:
        return 0.0
    if not (_is_number(text) and 0 <= _number(text) < math.inf):
        raise ValueError(f"'{text[:40]}' is not a pause. Write seconds, from zero up.")
    return _number(text)


def day_comes_first(text: str) -> bool | None:
    """For a date such as 03/04/2024: True or False where the date itself tells, else None."""
    match = _NUMERIC_DATE.match(text.strip())
    if not match:
        return None
    return True if int(match[1]) > 12 or match[2] == "." else False if int(match[3]) > 12 else None


def _seconds(moment: datetime) -> float:
    return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()


@lru_cache(maxsize=1024)
def _midnight(text: str, day_first: bool) -> float:
    return _seconds(date_parser.parse(text, dayfirst=day_first, default=_EPOCH, tzinfos={"UTC": UTC, "GMT": UTC}))


class TimeReader:
    """Reads one column of times as seconds. `column` gives the whole column again, to settle day against month."""

    def __init__(self, column: Callable[[], Iterable[Any]], numeric: bool) -> None:
        self._column = column
        self._day_first: bool | None = None
        self._numeric = numeric

    def __call__(self, value: Any) -> float:
        try:
            seconds = float(value) if self._numeric else _seconds(datetime.fromisoformat(value))
        except (TypeError, ValueError, OverflowError):
            seconds = self._slowly(unicodedata.normalize("NFKC", str(value)).strip())
        if not abs(seconds) < 1e20:
            raise ValueError(
                f"'{str(value)[:40]}' is not a time. Write seconds, or a date such as 2024-05-12 08:30:00."
            )
        return seconds

    def _slowly(self, text: str) -> float:
        if _is_number(text):
            if not self._numeric:
                raise ValueError(f"'{text[:40]}' is a number, but earlier rows have dates. Use one or the other.")
            return _number(text)
        seconds = self._date(text)
        if self._numeric and not math.isnan(seconds):
            raise ValueError(f"'{text[:40]}' is a date, but earlier rows have numbers. Use one or the other.")
        return seconds

    def _date(self, text: str) -> float:
        clock = _CLOCK.search(text)
        dated = _NUMERIC_DATE.match(text)
        day_first = self._order(text, dated) if dated else False
        try:
            if not clock:
                return _midnight(text, day_first) if re.search(r"\d{4}", text) or dated else math.nan
            hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "p") if clock[4] else int(clock[1])
            # The rest repeats from row to row, so the slow general parser runs once a day.
            rest = f"{text[: clock.start()].rstrip('Tt')} 00:00:00{text[clock.end() :]}"
            return _midnight(rest, day_first) + hour * 3600 + int(clock[2]) * 60 + _number(clock[3] or "0")
        except (ValueError, OverflowError):
            return math.nan

    def _order(self, text: str, date: re.Match[str]) -> bool:
        if self._day_first is None:
            told = (day_comes_first(str(value)) for value in self._column())
            self._day_first = next((answer for answer in told if answer is not None), None)
        if self._day_first is None:
            raise ValueError(f"the date {date[0]} could be day first or month first. Write dates as YYYY-MM-DD.")
        if day_comes_first(text) not in (None, self._day_first):
            raise ValueError(f"the date {date[0]} orders day and month unlike earlier rows. Write dates as YYYY-MM-DD.")
        return self._day_first
