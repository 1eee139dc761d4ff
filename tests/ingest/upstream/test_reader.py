from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tidegate.ingest.upstream.reader import MAX_HEAD_BYTES, BadReply, ReplyReader

OK = b"HTTP/1.1 200 OK\r\n"
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"
SIZED = OK + b"Content-Length: 2\r\n\r\nhi"
# The bytes, the status, the body, and whether the connection may be used again.
FRAMINGS = {
    "sized": (SIZED, 200, b"hi", True),
    "empty": (OK + b"Content-Length: 0\r\n\r\n", 200, b"", True),
    "chunked": (CHUNKED + b"1;x=y\r\nh\r\n1\r\ni\r\n0\r\nA: b\r\n\r\n", 200, b"hi", True),
    "204": (b"HTTP/1.1 204 No Content\r\n\r\n", 204, b"", True),
    "304": (b"HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n", 304, b"", True),
    "no reason": (b"HTTP/1.1 429\r\nContent-Length: 0\r\n\r\n", 429, b"", True),
    "1.0": (b"HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nhi", 200, b"hi", False),
    "1.0 kept": (
        b"HTTP/1.0 200 OK\r\nConnection: keep-alive\r\nContent-Length: 2\r\n\r\nhi",
        200,
        b"hi",
        True,
    ),
    "close": (OK + b"Connection: Close\r\nContent-Length: 2\r\n\r\nhi", 200, b"hi", False),
    "interim": (b"HTTP/1.1 100 Go\r\n\r\nHTTP/1.1 103 H\r\nA: b\r\n\r\n" + SIZED, 200, b"hi", True),
}
framings = pytest.mark.parametrize(
    ("data", "status", "body", "reusable"), FRAMINGS.values(), ids=FRAMINGS
)
seeded = settings(derandomize=True, deadline=None, database=None)


def pieces(data, size):
    return [data[at : at + size] for at in range(0, len(data), size)]


@framings
@pytest.mark.parametrize("size", [1, 1000])
def test_a_reply_ends_with_its_last_byte(data, status, body, reusable, size):
    reader = ReplyReader()
    *before, reply = map(reader.feed, pieces(data, size))
    assert not any(before)
    assert (reply.status, reply.body, reader.reusable) == (status, body, reusable)
    assert b"a" not in reply.headers


@framings
@pytest.mark.parametrize("extra", [b"H", b"\0junk", b"HTTP/1.1 408 T\r\nContent-Length: 0\r\n\r\n"])
def test_trailing_data_spares_the_reply_but_not_the_connection(data, status, body, reusable, extra):
    reader = ReplyReader()
    reply = reader.feed(data + extra)
    assert (reply.status, reply.body, reader.reusable) == (status, body, False)


@pytest.mark.parametrize("head", [OK, b"HTTP/1.0 200 OK\r\n", OK + b"Transfer-Encoding: x\r\n"])
def test_a_close_ends_a_reply_of_no_stated_length(head):
    reader = ReplyReader()
    assert reader.feed(head + b"\r\nhi") is None
    assert reader.finish().body == b"hi"
    assert not reader.reusable


@pytest.mark.parametrize("data", [b"", OK, SIZED[:-1], CHUNKED + b"2\r\nhi\r\n"])
def test_nothing_holds_of_a_success_cut_short(data):
    reader = ReplyReader()
    assert (reader.feed(data), reader.finish(), reader.salvage()) == (None, None, None)


def test_an_oversize_refusal_keeps_its_status_and_loses_its_body():
    reader = ReplyReader(max_body=3)
    with pytest.raises(BadReply, match="too large"):
        reader.feed(b"HTTP/1.1 429 X\r\nRetry-After: 7\r\nContent-Encoding: gzip\r\n\r\nfour")
    reply = reader.salvage()
    assert (reply.status, reply.body, reply.headers) == (429, b"", {b"retry-after": b"7"})


def test_a_reply_to_head_has_no_body():
    reader = ReplyReader()
    reader.expect(head_only=True)
    assert reader.feed(SIZED[:-2]).body == b""


@pytest.mark.parametrize(
    "data",
    [
        b"SSH-2.0-OpenSSH\r\n",
        b"HTTP/1.1 101 X\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n",
        b"HTTP/1.1 999 X\r\n\r\n",
        OK + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\n",
        CHUNKED + b"zz\r\n",
    ],
)
def test_what_is_not_a_reply_is_refused(data):
    with pytest.raises(BadReply):
        ReplyReader().feed(data)


@pytest.mark.parametrize("size", [1000, 10**6])
@pytest.mark.parametrize(
    ("start", "filler", "end"),
    [
        (OK + b"A: ", b"a", b"\r\nContent-Length: 0\r\n\r\n"),
        (OK, b"A: b\r\n", b""),
        (b"", b"HTTP/1.1 100 Go\r\n\r\n", b""),
        (CHUNKED + b"1;", b"a", b""),
        (CHUNKED + b"0\r\nA: ", b"a", b""),
    ],
    ids=["value", "headers", "interim", "extension", "trailer"],
)
def test_framing_is_bounded(start, filler, end, size):
    reader = ReplyReader()
    flood = filler * (2 * MAX_HEAD_BYTES // len(filler))
    with pytest.raises(BadReply, match="too large"):
        list(map(reader.feed, [start, *pieces(flood + end, size)]))


@seeded
@given(st.lists(st.tuples(st.lists(st.binary(min_size=1)), st.booleans()), max_size=4), st.data())
def test_replies_in_a_row_read_the_same_however_they_are_split(replies, data):
    reader = ReplyReader()
    for number, (chunks, chunked) in enumerate(replies):
        body = b"".join(chunks)
        wire = OK + b"X-Number: %d\r\n" % number
        if chunked:
            wire += b"Transfer-Encoding: chunked\r\n\r\n"
            wire += b"".join(b"%x\r\n%b\r\n" % (len(chunk), chunk) for chunk in [*chunks, b""])
        else:
            wire += b"Content-Length: %d\r\n\r\n%b" % (len(body), body)
        cuts = sorted({0, len(wire)} | data.draw(st.sets(st.integers(0, len(wire)))))
        reader.expect()
        *before, reply = (reader.feed(wire[start:end]) for start, end in pairwise(cuts))
        assert not any(before)
        assert (reply.body, reply.headers[b"x-number"]) == (body, b"%d" % number)
        assert reader.reusable


@seeded
@given(st.sampled_from(list(FRAMINGS.values())), st.integers(0, 90), st.binary(max_size=6))
def test_damage_gives_a_final_reply_or_none(framing, at, damage):
    reader = ReplyReader()
    try:
        reply = reader.feed(framing[0][:at] + damage + framing[0][at + 1 :]) or reader.finish()
    except BadReply:
        reply = reader.salvage()
    assert reply is None or 200 <= reply.status <= 599


@seeded
@given(st.lists(st.tuples(st.sampled_from([f for f in FRAMINGS.values() if f[3]]), st.booleans())))
def test_a_reply_is_read_alike_whatever_came_before_it(replies):
    reader = ReplyReader()
    for (data, *_), whole in replies:
        reader.expect()
        *before, reply = map(reader.feed, [data] if whole else pieces(data, 20))
        assert (any(before), reply, reader.reusable) == (False, ReplyReader().feed(data), True)


def test_the_last_reply_is_not_taken_for_a_body_nor_for_a_second_answer():
    reader = ReplyReader()
    reader.feed(SIZED)
    reader.expect()
    assert reader.feed(b"HTTP/1.1 500 X\r\nContent-Length: %d\r\n\r\n" % len(SIZED)) is None
    assert reader.feed(SIZED).status == 500
    reader.expect()
    assert (reader.feed(SIZED).status, reader.reusable) == (200, True)
    assert (reader.feed(SIZED).status, reader.reusable) == (200, False)
