import json
from collections import Counter

import pytest

from tests.protocols.cases import endpoint
from tidegate.protocols.codec import Census, Context
from tidegate.protocols.levels import SPELLINGS


def lines(logs, before=""):
    return "".join(f"{before}{json.dumps(log)}\n" for log in logs)


FORMS = {
    "envelope": ("/api/v1/ingest", lambda logs: json.dumps({"logs": logs})),
    "lines": ("/api/v1/ingest", lines),
    "bulk": ("/a/_bulk", lambda logs: lines(logs, '{"index":{}}\n')),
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
