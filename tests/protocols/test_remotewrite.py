import json
import struct
from collections import Counter

import cramjam
import pytest
from aiohttp import web
from hypothesis import given
from hypothesis import strategies as st

from tests.harness.waiting import settles_on
from tests.protocols.cases import edit_plans, endpoint, field, seeded
from tests.protocols.pushes import (
    NOON,
    assert_damage_only_rejects,
    assert_edits_round_trip,
    edited,
    last,
    members,
    number,
    read_varint,
    snappy,
    varint,
)
from tidegate.protocols.codec import Census, Reply
from tidegate.reasons import Reject

TYPES = {
    1: "application/x-protobuf",
    2: "application/x-protobuf;proto=io.prometheus.write.v2.Request",
}
CODECS = {version: endpoint("/api/v1/write").select(kind) for version, kind in TYPES.items()}
# The field numbers of the series, and of a series' histograms and exemplars.
NUMBERS = {1: (1, 4, 3), 2: (5, 3, 4)}
POINTS, BYTES = "metrics.ingested.datapoints", "metrics.ingested.bytes"
STALE = struct.pack("<Q", 0x7FF0000000000002)
SAMPLE = b"\x09" + STALE + number(2, 1_700_000_000_000) + field(90, b"sample?")
HISTOGRAM = number(1, 3) + field(11, number(2, 1)) + field(12, b"\x06") + number(15, 1000)

both = pytest.mark.parametrize("version", TYPES)
words = st.sampled_from(["job", "api", "é\n", "x" * 200]) | st.text("abc", min_size=1)
labels = st.fixed_dictionaries({"__name__": words}, optional={"instance": words, "job": words})
few = st.integers(0, 2)
# Each series is its labels, and its numbers of samples, histograms and exemplars.
writes = st.lists(st.tuples(labels, few, few, few) | st.tuples(labels, *map(st.just, (1, 0, 0))))
WRITE = [
    ({"__name__": "up", "job": "api", "user": "secret"}, 2, 0, 1),
    ({"__name__": "latency", "job": "web"}, 0, 1, 0),
]


def encode(version, write, padding=0):
    symbols = ["", *map(str, range(padding))]

    def labelled(pairs):
        pairs = sorted(pairs.items()) if isinstance(pairs, dict) else pairs
        if version == 1:
            return b"".join(field(1, field(1, k.encode()) + field(2, v.encode())) for k, v in pairs)
        texts = [text for pair in pairs for text in pair]
        symbols.extend(text for text in dict.fromkeys(texts) if text not in symbols)
        return field(1, b"".join(varint(symbols.index(text)) for text in texts))

    series, histogram, exemplar = NUMBERS[version]
    body = b"".join(
        field(
            series,
            labelled(pairs)
            + field(2, SAMPLE) * samples
            + field(histogram, HISTOGRAM) * histograms
            + field(exemplar, labelled({"job": "traced"})) * exemplars
            + field(90, b"series?"),
        )
        for pairs, samples, histograms, exemplars in write
    )
    table = b"".join(field(4, text.encode()) for text in symbols) if version == 2 else b""
    return table + body + field(90, b"request?")


def decode(version, body):
    """Each series' labels as a list of pairs, and its samples, histograms and exemplars."""
    series, *kinds = NUMBERS[version]
    symbols = members(body, 4)

    def pairs(one):
        if version == 1:
            return [(last(label, 1).decode(), last(label, 2).decode()) for label in members(one, 1)]
        packed, at, texts = last(one, 1), 0, []
        while at < len(packed):
            reference, at = read_varint(packed, at)
            texts.append(symbols[reference].decode())
        return list(zip(texts[::2], texts[1::2], strict=True))

    return [(pairs(one), *(members(one, n) for n in (2, *kinds))) for one in members(body, series)]


@both
@seeded
@given(write=writes, padding=st.sampled_from([0, 125]))
def test_the_census_and_the_records_equal_a_full_decode(version, write, padding):
    body = encode(version, write, padding)
    points = [dict(pairs) for pairs, s, h, _ in decode(version, body) for _ in s + h]
    services = [pairs.get("job", "unknown") for pairs in points]
    assert CODECS[version].count(body) == Census(len(points), Counter(services), {})
    records = CODECS[version].decode(body).records
    assert [record.service for record in records] == services
    assert [{"__name__": r.message, **r.attributes} for r in records] == points


@both
@seeded
@given(write=writes, plan=edit_plans)
def test_edits_round_trip_with_sorted_labels_and_exact_stale_markers(version, write, plan):
    body = assert_edits_round_trip(CODECS[version], encode(version, write), plan)
    assert last(body, 90) == b"request?"
    assert {last(series, 90) for series in members(body, NUMBERS[version][0])} <= {b"series?"}
    for pairs, samples, _, _ in decode(version, body):
        assert pairs == sorted(dict(pairs).items())
        assert {(last(sample, 1), last(sample, 90)) for sample in samples} <= {(STALE, b"sample?")}


@both
def test_damaged_bodies_are_only_ever_rejected(version):
    assert_damage_only_rejects(CODECS[version], encode(version, WRITE))


@pytest.mark.parametrize(
    ("middle", "services"),
    [
        (({"job": "api"}, 2, 1, 0), {"api": 5}),
        (({"job": "api"}, 0, 0, 0), {"api": 2}),
        (({"job": "apis"}, 2, 1, 0), {"api": 2, "apis": 3}),
        (({"job": ""}, 1, 0, 0), {"api": 2, "unknown": 1}),
        (({"job": "a\n\x03job\x12"}, 1, 0, 0), {"api": 2, "a\n\x03job\x12": 1}),
        (({}, 1, 0, 0), {"api": 2, "unknown": 1}),
    ],
)
def test_a_series_among_those_of_one_job_keeps_its_own(middle, services):
    usual = ({"job": "api"}, 1, 0, 0)
    census = CODECS[1].count(encode(1, [usual, middle, usual]))
    assert census == Census(sum(services.values()), services, {})


def test_the_job_of_an_exemplar_is_not_that_of_its_series():
    body = encode(1, [({"job": "traced"}, 1, 0, 0), ({}, 1, 0, 1)])
    assert CODECS[1].count(body) == Census(2, {"traced": 1, "unknown": 1}, {})


def test_references_are_read_packed_or_not():
    symbols = b"".join(field(4, text) for text in (b"", b"job", b"api"))
    body = symbols + field(5, number(1, 1) + number(1, 2) + field(2, SAMPLE))
    assert CODECS[2].count(body) == Census(1, {"api": 1}, {})


@both
def test_one_version_sent_as_the_other_is_refused_with_the_type_to_use(version):
    with pytest.raises(Reject, match=f"is remote write {version}.0") as caught:
        CODECS[3 - version].count(encode(version, WRITE))
    assert (caught.value.status, TYPES[version] in caught.value.message) == (415, True)


def test_references_cannot_multiply_a_symbol_without_bound():
    body = field(4, b"") + field(4, bytes(1 << 20)) + field(5, field(1, b"\1" * 10**6))
    with pytest.raises(Reject, match="too_large"):
        CODECS[2].to_json(body)


def test_an_unknown_message_is_refused():
    with pytest.raises(Reject, match="unsupported_type"):
        endpoint("/api/v1/push").select("application/x-protobuf; proto=io.prometheus.write.v3")


@both
def test_a_redacted_value_is_nowhere_in_the_body_and_exemplars_follow_their_series(version):
    apart = [(WRITE[0][0], 0, 0, 1), ({"__name__": "absent", "user": "secret"}, 0, 0, 1)]

    def redact(record):
        record.attributes.pop("user", None)
        record.attributes["k8s.zone"] = 3

    body = edited(CODECS[version], encode(version, WRITE + apart), redact)
    assert b"secret" not in body
    up = [("__name__", "up"), ("job", "api"), ("k8s_zone", "3")]
    assert [(pairs, *map(len, rest)) for pairs, *rest in decode(version, body)] == [
        (up, 2, 0, 1),
        ([("__name__", "latency"), ("job", "web"), ("k8s_zone", "3")], 0, 1, 0),
        (up, 0, 0, 1),
    ]
    assert b"traced" in body


@both
def test_a_stamp_wins_over_a_label_that_was_sent_twice(version):
    body = encode(version, [([("__name__", "up"), ("org", "evil"), ("org", "acme")], 1, 0, 0)])
    written = edited(CODECS[version], body, lambda record: record.attributes.update(org="acme"))
    assert decode(version, written)[0][0] == [("__name__", "up"), ("org", "acme")]


@both
def test_a_series_that_is_split_keeps_its_exemplars_once(version):
    document = CODECS[version].decode(encode(version, WRITE[:1]))
    document.records[1].service, document.records[1].time = "other", NOON
    found = decode(version, document.encode(document.records))
    assert [(dict(pairs)["job"], len(s), len(e)) for pairs, s, _, e in found] == [
        ("api", 1, 1),
        ("other", 1, 0),
    ]


@both
def test_a_request_is_shown_with_its_symbols_spelled_out(version):
    first, second = json.loads(CODECS[version].to_json(encode(version, WRITE)))["timeseries"]
    assert first == {
        "labels": WRITE[0][0],
        "samples": [{"value": "stale", "timestamp": 1_700_000_000_000}] * 2,
        "exemplars": [{"labels": {"job": "traced"}, "value": 0, "timestamp": 0}],
    }
    spans = {"positiveSpans": [{"length": 1}], "positiveDeltas": ["3"]}
    assert second["histograms"] == [{"countInt": "3", "timestamp": "1000", **spans}]


def written(samples, histograms, exemplars):
    counts = {"samples": samples, "histograms": histograms, "exemplars": exemplars}
    return {f"x-prometheus-remote-write-{kind}-written": str(n) for kind, n in counts.items()}


@pytest.mark.parametrize(
    ("version", "status", "headers", "accepted"),
    [
        (1, 204, {}, 10),
        (1, 204, written(0, 0, 0), 10),
        (1, 400, {}, 0),
        (2, 204, written(7, 3, 5), 10),
        (2, 204, written(99, 0, 0), 10),
        (2, 400, written(4, 1, 5), 5),
        (2, 400, written(-4, "x", 5), 0),
        (2, 204, {}, 0),
    ],
)
def test_only_what_was_written_is_accepted(version, status, headers, accepted):
    reply = Reply(status, b"", {name.encode(): value.encode() for name, value in headers.items()})
    assert CODECS[version].accepted(reply, 10) == accepted


def send(tenant, version, path="/api/v1/write", encoding="snappy", compress=snappy):
    headers = {
        "Content-Encoding": encoding,
        "X-Prometheus-Remote-Write-Version": {1: "0.1.0", 2: "2.0.0"}[version],
    }
    wire = bytes(compress(encode(version, WRITE)))
    return tenant.post(path, wire, TYPES[version], headers=headers)


@pytest.mark.parametrize(
    ("encoding", "compress"), [("snappy", snappy), (None, snappy), ("zstd", cramjam.zstd.compress)]
)
def test_a_write_goes_on_as_it_came_and_is_metered_by_its_full_size(tenant, encoding, compress):
    assert send(tenant, 1, "/api/v1/push", encoding, compress).ok
    (received,) = tenant.received
    assert (received.target, received.body) == ("/api/v1/push", bytes(compress(encode(1, WRITE))))
    assert received.headers["X-Prometheus-Remote-Write-Version"] == "0.1.0"
    settles_on(tenant.usage, {POINTS: 3, BYTES: len(encode(1, WRITE))})


def test_a_partial_write_is_relayed_and_billed_by_its_headers(tenant):
    tenant.backend_answers(lambda *_: web.Response(status=400, headers=written(1, 1, 0)))
    reply = send(tenant, 2)
    assert reply.status_code == 400
    assert {name: reply.headers[name] for name in written(1, 1, 0)} == written(1, 1, 0)
    tenant.assert_metered(2, POINTS)
    assert tenant.reasons() == {("rejected", "backend.refused"): 1}


def test_the_file_sink_confirms_a_write_until_the_cap(sink_tenant):
    sink_tenant.limit("metrics.max_datapoints_monthly", 3)
    for status, headers in ((204, written(2, 1, 1)), (429, written(0, 0, 0))):
        reply = send(sink_tenant, 2)
        assert reply.status_code == status
        assert {name: reply.headers[name] for name in headers} == headers
    assert reply.text.startswith("capability.metrics.max_datapoints_monthly")
    sink_tenant.assert_metered(3, POINTS)
