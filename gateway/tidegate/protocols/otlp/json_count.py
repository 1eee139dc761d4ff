"""Counts OTLP JSON: with small structs when it is written the standard way, else leniently."""

import re
from collections.abc import Callable, Iterator
from typing import Any, Final

import msgspec
from msgspec import Raw, Struct

from tidegate.protocols import jsontext
from tidegate.protocols.codec import Census, Signal
from tidegate.protocols.jsontext import Absent
from tidegate.protocols.latest import Latest
from tidegate.protocols.levels import SPELLINGS, level_of, level_of_severity_text
from tidegate.protocols.otlp import json_lenient
from tidegate.protocols.otlp.json_values import log_level, read_service, span_level
from tidegate.protocols.otlp.signals import METRIC_KINDS, NAMES, POINTS
from tidegate.protocols.tally import Memo, tally
from tidegate.protocols.words import first_fit, tally_levels, vocabulary

# The service of a resource, and the arrays of records under it.
Runs = list[tuple[str, list[Any]]]

_ESCAPED_LETTER: Final = re.compile(rb"\\u00[4-7]")
_SERVICES: Final = Memo(lambda raw: read_service(jsontext.values(raw or b"{}")[0]))


class _Log(
    Struct, frozen=True, gc=False, rename={"text": "severityText", "number": "severityNumber"}
):
    text: str | None = None
    number: int | str | None = None
    severity_text: Absent = 0
    severity_number: Absent = 0


# A known word outranks the number.
_Severity: Final = vocabulary(
    w for w, level in SPELLINGS.items() if level_of_severity_text(w) == level
)


class _WordedLog(Struct, gc=False, rename={"text": "severityText"}):
    text: _Severity  # type: ignore[valid-type]
    severity_text: Absent = 0
    severity_number: Absent = 0


class _Status(Struct, frozen=True, gc=False):
    code: int | str | None = None


class _Span(Struct, frozen=True, gc=False):
    status: _Status | None = None


class _Point(Struct, gc=False):
    pass


_HEADS: Final[dict[Signal, tuple[Any, ...]]] = {
    "logs": (_WordedLog, _Log),
    "traces": (_Span,),
    "metrics": (_Point,),
}


def _branch(children: dict[str, Any], *others: str) -> Any:
    """A level above the records. A key that it does not know could be a spelling of theirs."""
    fields = [(key, kind | None, None) for key, kind in children.items()]
    return msgspec.defstruct(
        "Branch",
        [*fields, *((key, Raw, Raw()) for key in others)],
        forbid_unknown_fields=True,
        gc=False,
    )


def _array(item: Any) -> Any:
    return list[item]


def request_type(signal: Signal, record: Any) -> Any:
    """The standard form of a request, with its records decoded as `record`."""
    names = NAMES[signal]
    if signal == "metrics":
        data = _branch({POINTS: _array(record)}, "aggregationTemporality", "isMonotonic")
        kinds = dict.fromkeys(METRIC_KINDS, data)
        record = _branch(kinds, "name", "description", "unit", "metadata")
    scope = _branch({names.items: _array(record)}, "scope", "schemaUrl")
    resource = _branch({names.scopes: _array(scope)}, "resource", "schemaUrl")
    return _branch({names.resources: _array(resource)})


class JsonCounter:
    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        self._names = NAMES[signal]
        decoders = [msgspec.json.Decoder(request_type(signal, head)) for head in _HEADS[signal]]
        self._decode = first_fit(*(decoder.decode for decoder in decoders))
        leaf = POINTS if signal == "metrics" else self._names.items
        self._leaf_key = f'"{leaf}"'.encode()
        self.skim = Latest(self._skim)

    def count(self, body: bytes) -> Census:
        jsontext.check_density(body)
        runs = self.skim.read(body)
        if runs is None:
            return self._count_leniently(body)
        if self._signal != "logs":
            return _census(runs, {})
        clues, read = level_clues(runs)
        return _census(runs, tally_levels(clues) if read is level_of else tally(clues, read))

    def _skim(self, body: bytes) -> Runs | None:
        """The head of every record, or None if the lenient reader might find more.

        msgspec keeps the last of a repeated key, which leaves the text with more arrays of
        records than were decoded, unless their keys hide behind escapes. Each occurrence is
        decoded, so a key in another spelling fails wherever it stands.
        """
        names = self._names
        try:
            runs = [
                (_SERVICES[bytes(resource.resource)], records)
                for resource in getattr(self._decode(body), names.resources) or ()
                for scope in getattr(resource, names.scopes) or ()
                for records in self._arrays(getattr(scope, names.items))
            ]
        except jsontext.STRICT_ERRORS:
            return None
        if body.count(self._leaf_key) != len(runs):
            return None
        return None if b"\\" in body and _ESCAPED_LETTER.search(body) else runs

    def _arrays(self, items: list[Any] | None) -> Iterator[list[Any]]:
        if self._signal != "metrics":
            if items is not None:
                yield items
            return
        for metric in items or ():
            for kind in METRIC_KINDS:
                if (data := getattr(metric, kind)) and data.dataPoints is not None:
                    yield data.dataPoints

    def _count_leniently(self, body: bytes) -> Census:
        names, signal = self._names, self._signal
        runs: Runs = []
        for resource in json_lenient.read_request(signal, body)[names.resources]:
            records = [item for scope in resource[names.scopes] for item in scope[names.items]]
            if signal == "metrics":
                members = (m[kind] for m in records for kind in METRIC_KINDS if kind in m)
                records = [point for data in members for point in data[POINTS]]
            runs.append((read_service(resource.get("resource")), records))
        if signal != "logs":
            return _census(runs, {})
        levels = (json_lenient.level(signal, log) for _, logs in runs for log in logs)
        return _census(runs, tally(levels, str))


def level_clues(runs: Runs) -> tuple[list[Any], Callable[[Any], str]]:
    """What decides the level of each log or span, and how it reads as one."""
    heads = runs[0][1] if len(runs) == 1 else [head for _, records in runs for head in records]
    if heads and type(heads[0]) is _WordedLog:
        return [head.text for head in heads], level_of
    if heads and isinstance(heads[0], _Log) and heads[0].text:
        # A known word outranks the number, and a string is hashed far faster than a struct.
        texts = [head.text or "" for head in heads]
        levels = {text: level_of_severity_text(text) for text in set(texts)}
        if all(levels.values()):
            return texts, levels.__getitem__
    return heads, _head_level


def _head_level(head: _Log | _Span) -> str:
    if isinstance(head, _Log):
        return log_level(head.text, head.number)
    return span_level(head.status and head.status.code)


def _census(runs: Runs, levels: dict[str, int]) -> Census:
    services: dict[str, int] = {}
    for service, records in runs:
        if records:
            services[service] = services.get(service, 0) + len(records)
    return Census(sum(services.values()), services, levels)
