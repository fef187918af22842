"""What the name of a column says about the times in it."""

import re
from typing import Literal

from plmp_gym.readers.tables.sheet import name_key

Edge = Literal["start", "end"]
"""The edge of its interval that a time stamp marks."""

TIME_NAME = re.compile(r"time|date|datum|zeit|epoch|unix|stamp|fecha|yyyymm|mtu|utc", re.IGNORECASE)
DAY_NAME = re.compile(r"data|day|giorno|d[ií]a|jour|tag", re.IGNORECASE)
"""Too vague for any plain number to be a time, but enough for one like 20250613."""
# Not in "Dutch", "outcome" or "mgmt", nor where it is the base of another zone: UTC+1, GMT/BST.
UTC_NAME = re.compile(r"(utc(?!h|ome)|(?<!m)gmt(?!\s*/))(?!\s*[-+])", re.IGNORECASE)

_CLOCK = re.compile(
    r"(hour|hr|he|stunde|heure|hora|time|zeit|uhrzeit)( (end|begin|start)\w*| of day)?( ?\(.*)?"
)
_HOUR = re.compile(r"\b(hour|hr|hh|ora|uur)\b")
_PERIOD = re.compile(r"\b(p[eé]riod[eo]?|interval|isp)\b")
# The short words count only at either end of a name: not in "converted to UTC".
_END = re.compile(r"\b(end(e|ing|time|date)?|bis|until)\b|^(to|he|fin)\b|\b(to|fin)$")
_START = re.compile(r"start|begin|anfang|début|\b(von|from)\b")

_KWH = re.compile(r"k ?wh")
_PER_KWH = re.compile(r"(/|\b(per|pro|par|je)) ?k ?wh")
_PRICE = re.compile(
    r"pri[cxj]|preis|precio|prezz|spot|[€$£¥]|\b(pris|eur|usd|gbp|chf|dkk|nok|sek)\b"
)
_CENTS = re.compile(
    r"¢|\b((euro)?cents?|centimes?|pence|rappen|[øö]re)\b|[(\[]cts?[)\]]"
    r"|\b(c|cts?|p|rp|ore|snt)\.?( ?/ ?| per )k ?wh|\b(c|cts?) k ?wh|\bcts? ?/ ?mwh"
)


def names_edge(name: str) -> Edge | None:
    if _START.search(as_words(name)):
        return "start"
    return "end" if _END.search(as_words(name)) else None


def names_clock(name: str) -> bool:
    """Whether plain numbers under this name are surely times of day."""
    return bool(_CLOCK.fullmatch(as_words(name)))


def names_hours(name: str) -> bool:
    """Whether they may be, as under "Delivery Hour"."""
    return names_clock(name) or bool(_HOUR.search(as_words(name)))


def names_periods(name: str) -> bool:
    """Whether they may number the intervals of a day, as under "Settlement Period"."""
    return bool(_PERIOD.search(as_words(name)))


def as_words(name: str) -> str:
    """A name as words in lower case, also if it is in snake_case or CamelCase."""
    return name_key(re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", name))


def per_mwh_factor(heading: str) -> float:
    """What a price must be multiplied by to be per MWh, if its heading names another unit."""
    words = as_words(heading)
    in_cents = bool(_CENTS.search(words))
    if "mwh" in words.replace(" ", ""):
        return 0.01 if in_cents else 1
    if in_cents:
        return 10
    return 1000 if _PER_KWH.search(words) or (_PRICE.search(words) and _KWH.search(words)) else 1
