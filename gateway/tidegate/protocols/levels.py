"""The five levels, and how the words and numbers that senders use map to them."""

import re
from bisect import bisect_right
from typing import Final

LEVELS: Final = ("debug", "info", "warn", "error", "critical")

_WORDS: Final = {
    **{level: level for level in LEVELS},
    **dict.fromkeys(("trace", "verbose"), "debug"),
    **dict.fromkeys(("notice", "information"), "info"),
    "warning": "warn",
    "err": "error",
    **dict.fromkeys(("emergency", "emerg", "alert", "crit", "fatal"), "critical"),
}
SPELLINGS: Final = {
    spelling: level
    for word, level in _WORDS.items()
    for spelling in (word, word.upper(), word.title())
}
_NUMERIC: Final = (int, float)
_THRESHOLDS: Final = (30, 40, 50, 60)
_NUMBER: Final = re.compile(r"[-+]?[0-9]+(\.[0-9]*)?")
_SEVERITY_WORD: Final = re.compile(
    r"\b(?:trace|debug|info|warn|error|fatal|critical)", re.ASCII | re.IGNORECASE
)

SYSLOG_PRIORITIES: Final = ("critical",) * 3 + ("error", "warn", "info", "info", "debug")


def level_of(value: object) -> str:
    """The level for a word, or for a number on the scale of pino and Bunyan. Else info."""
    if isinstance(value, str):
        if level := SPELLINGS.get(value) or _WORDS.get(value := value.strip().lower()):
            return level
        if not _NUMBER.fullmatch(value):
            return "info"
        value = float(value)
    elif not isinstance(value, _NUMERIC) or type(value) is bool or value != value:
        return "info"
    return LEVELS[bisect_right(_THRESHOLDS, value)]


def number_of(level: str) -> int:
    """A level on the scale of pino and Bunyan."""
    return 20 + 10 * LEVELS.index(level)


def level_of_severity_text(text: str) -> str:
    """The level that a word in OTLP's severity text starts with, or "" if there is none."""
    word = _SEVERITY_WORD.search(text)
    return _WORDS[word[0].lower()] if word else ""


def level_of_severity(text: str, number: int) -> str:
    """The level for OTLP's severity: by a known word in the text, or else by the number."""
    if level := level_of_severity_text(text):
        return level
    if number <= 0:
        return "info"
    return LEVELS[(number > 8) + (number > 12) + (number > 16) + (number > 20)]
