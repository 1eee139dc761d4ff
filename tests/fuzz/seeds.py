"""Valid inputs to start from. Every target gets them all, and keeps what takes it further."""

import gzip
import struct

from tests.fuzz.targets import REPLY_MARK
from tests.harness import payloads
from tests.protocols.cases import SIGNALS, field

_SAMPLE = b"\x09" + struct.pack("<d", 1.5) + b"\x10\x80\x80\x80\x80\x10"
_LOKI_ENTRY = (
    field(1, b"\x08\x80\x80\x80\x80\x06")
    + field(2, b"text")
    + field(3, field(1, b"level") + field(2, b"warn"))
)
_LABELS = b"".join(
    field(1, field(1, name) + field(2, value))
    for name, value in ((b"__name__", b"up"), (b"job", b"api"))
)
_SYMBOLS = b"".join(field(4, symbol) for symbol in (b"", b"__name__", b"up", b"job", b"api"))
_LOG = (
    b'{"message":"a","service":"api","level":"warn","status":"error","ddtags":"a:b",'
    b'"@timestamp":"2030-01-01T00:00:00Z","kubernetes":{"container_name":"c"},"n":[1.50,null]}'
)
_EVENT = b'{"time":1.5,"index":"a","source":"s","fields":{"level":30},"event":%b}'

SEEDS = [
    *(payloads.otlp(s, 3, kind) for s in SIGNALS for kind in (payloads.PROTOBUF, payloads.JSON)),
    # Long enough to be counted by column.
    field(1, field(2, field(2, b"\x10\x09\x1a\x04INFO") * 20)) + field(99, bytes(2048)),
    b"%b\n%b\n%b" % (_LOG, _LOG, _LOG) + REPLY_MARK + b'{"received":2,"rejected":[{}]}',
    b"[%b,%b]" % (_LOG, _LOG) + REPLY_MARK + b'{"partialSuccess":{"rejectedLogRecords":"1"}}',
    b'{"logs":[%b,%b]}' % (_LOG, _LOG) + REPLY_MARK + b'{"malformedLines":1,"successfulLines":1}',
    gzip.compress(_LOG, mtime=0),
    b"one\r\n\ntwo\nthree",
    b'{"index":{"_index":"a","_id":"1"}}\n%b\n' % _LOG * 3
    + REPLY_MARK
    + b'{"errors":true,"items":[{"index":{"status":201}},{"index":{"status":400,"error":{}}}]}',
    b'{"delete":{"_id":"1"}}\n{"update":{}}\n{"doc":{"log":{"level":1},"service":{"name":"a"}}}\n',
    _EVENT % b'"text"' + _EVENT % _LOG * 2 + REPLY_MARK + b'{"code":6,"invalid-event-number":1}',
    b'{"acks":[0,4503599627370497]}' + REPLY_MARK + b'{"acks":{"0":true}}',
    b'{"streams":[{"stream":{"job":"a"},"values":[["1","a",{"level":"warn"}],["2","b"]]}]}',
    b'{"streams":[{"labels":"{a=\\"b\\"}","entries":[{"ts":"2030-01-01T00:00:00Z","line":"a"}]}]}',
    field(1, field(1, b'{job="api", level="info"}') + field(2, _LOKI_ENTRY) * 3),
    field(1, _LABELS + field(2, _SAMPLE) * 3),
    b"".join(
        field(1, _LABELS.replace(b"api", job) + field(2, _SAMPLE)) for job in (b"api", b"web")
    ),
    b'{"index":{}}\n{"service":"api","level":"warn"}\n' * 2,
    b'{"event":{"service":"api","level":"warn"}}' * 2,
    _SYMBOLS + field(5, field(1, b"\1\2\3\4") + field(2, _SAMPLE) * 3),
    b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}",
    b"HTTP/1.1 429 No\r\nTransfer-Encoding: chunked\r\n\r\n2;a=b\r\n{}\r\n0\r\nA: b\r\n\r\n",
    b"HTTP/1.0 200 OK\r\nRetry-After: 1\r\n\r\nuntil the end",
]
