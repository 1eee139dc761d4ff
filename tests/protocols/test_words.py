import json
from collections import Counter

import pytest

from tests.protocols.cases import OTLP_JSON, endpoint
from tidegate.protocols.codec import Census, Context
from tidegate.protocols.levels import SPELLINGS, level_of_severity


def lines(logs, before=""):
    return "".join(f"{before}{json.dumps(log)}\n" for log in logs)


ECS = {"service": "service.name", "level": "log.level"}
FORMS = {
    "envelope": ("/api/v1/ingest", lambda logs: json.dumps({"logs": logs})),
    "lines": ("/api/v1/ingest", lines),
    "bulk": ("/a/_bulk", lambda logs: lines(logs, '{"index":{}}\n')),
    "ecs": (
        "/a/_bulk",
        lambda logs: lines(({ECS[key]: log[key] for key in log} for log in logs), '{"index":{}}\n'),
    ),
    "hec": ("/services/collector", lambda logs: lines({"event": log} for log in logs)),
    "logzio": ("/", lines),
    "datadog": ("/api/v2/logs", lambda logs: json.dumps(logs).replace('"level"', '"status"')),
}
STRANGERS = {
    "usual": ({"service": "a", "level": "FATAL"}, "a", "critical"),
    "service": ({"service": "b", "level": "err"}, "b", "error"),
    "no-service": ({"service": "", "level": "warn"}, "unknown", "warn"),
    "spelling": ({"service": "a", "level": " wArN "}, "a", "warn"),
    "word": ({"service": "a", "level": "indifferent"}, "a", "info"),
    "blank": ({"service": "a", "level": ""}, "a", "info"),
    "null": ({"service": "a", "level": None}, "a", "info"),
    "absent": ({"service": "a"}, "a", "info"),
    "number": ({"service": "a", "level": 30}, "a", "info"),
    "list": ({"service": "a", "level": ["error"]}, "a", "info"),
}


@pytest.mark.parametrize(("path", "write"), FORMS.values(), ids=FORMS)
def test_tallies_are_exact_with_any_record_among_the_usual(path, write):
    usual = [({"service": "a", "level": word}, "a", level) for word, level in SPELLINGS.items()]
    for stranger in STRANGERS.values():
        for batch in ([stranger], [stranger, *usual], [*usual, stranger, *usual]):
            logs, services, levels = zip(*batch, strict=True)
            codec = endpoint(path).select("application/json").within(Context(path, ""))
            body = write(logs).encode()
            assert codec.count(body) == Census(len(logs), Counter(services), Counter(levels))
            found = [(record.service, record.level) for record in codec.decode(body).records]
            assert found == list(zip(services, levels, strict=True))
            assert {type(level) for _, level in found} == {str}


OUTRANKING = [
    ("bulk", {"service.name": "b"}, "b", "warn"),
    ("bulk", {"log.level": "error"}, "a", "error"),
    ("bulk", {"log": {"level": "error"}}, "a", "error"),
    ("bulk", {"level": 0}, "a", "info"),
    ("hec", {"service.name": "b"}, "b", "warn"),
    ("hec", {"level": None, "severity": "error"}, "a", "error"),
    ("hec", {"level": None, "log.level": "error"}, "a", "error"),
    ("logzio", {"level": None, "severity": "error"}, "a", "error"),
    ("datadog", {"level": 3}, "a", "error"),
    ("lines", {"PRIORITY": "3"}, "a", "error"),
]


@pytest.mark.parametrize(("form", "members", "service", "level"), OUTRANKING)
def test_a_plain_service_and_level_hide_no_other_key(form, members, service, level):
    path, write = FORMS[form]
    plain = {"service": "a", "level": "warn"}
    codec = endpoint(path).select("application/json").within(Context(path, ""))
    census = codec.count(write([plain, plain | members]).encode())
    assert census == Census(2, Counter(["a", service]), Counter(["warn", level]))


def test_an_otlp_severity_that_only_other_formats_know_yields_to_the_number():
    for word in SPELLINGS:
        logs = [{"severityText": text, "severityNumber": 14} for text in ("INFO", word)]
        body = json.dumps({"resourceLogs": [{"scopeLogs": [{"logRecords": logs}]}]}).encode()
        expected = Counter(["info", level_of_severity(word, 14)])
        assert OTLP_JSON["logs"].count(body).levels == expected
