import gzip
import io
import random
import tracemalloc
import zlib

import cramjam
import lz4.block
import lz4.frame
import pytest

from tests.protocols.cases import mutate
from tidegate.protocols import compression
from tidegate.protocols.compression import compress, decompress, zstd
from tidegate.reasons import Reject

BODY = b"".join(b'{"n":%d,"message":"the tide is in"}\n' % (n * n) for n in range(300))
LIMIT = 1 << 20


def zstd_stream(body, **options):
    stream = zstd.ZstdCompressor(**options)
    return stream.compress(body) + stream.flush()


def gzip_named(body):
    with gzip.GzipFile("logs.ndjson", "wb", fileobj=(out := io.BytesIO())) as file:
        file.write(body)
    return out.getvalue()


FORMS = {
    "gzip": ("gzip", gzip.compress),
    "gzip-named": (" X-GZip ", gzip_named),
    "gzip-sniffed": ("", gzip.compress),
    "deflate": ("deflate", zlib.compress),
    "deflate-raw": ("deflate", lambda body: zlib.compress(body, wbits=-15)),
    "zlib": ("zlib", zlib.compress),
    "zstd": ("zstd", zstd.compress),
    "zstd-unsized": ("zstd", zstd_stream),
    "zstd-sniffed": ("identity", zstd.compress),
    "snappy": ("snappy", lambda body: bytes(cramjam.snappy.compress_raw(body))),
    "snappy-sniffed": ("snappy", lambda body: bytes(cramjam.snappy.compress(body))),
    "snappy-framed": ("x-snappy-framed", lambda body: bytes(cramjam.snappy.compress(body))),
    "lz4": ("lz4", lz4.frame.compress),
    "lz4-unsized": ("lz4", lambda body: lz4.frame.compress(body, store_size=False)),
    "lz4-block": ("lz4", lz4.block.compress),
    "lz4-bare": ("lz4", lambda body: lz4.block.compress(body, store_size=False)),
    "stacked": ("zstd, identity,GZIP", lambda body: gzip.compress(zstd.compress(body))),
}
every_form = pytest.mark.parametrize(("encoding", "pack"), FORMS.values(), ids=FORMS)


def refusal(wire, encoding, limit=LIMIT):
    with pytest.raises(Reject) as caught:
        decompress(wire, encoding, limit)
    return caught.value


@every_form
def test_a_body_of_exactly_the_limit_passes_and_one_byte_more_does_not(encoding, pack):
    assert decompress(pack(BODY), encoding, len(BODY)) == BODY
    assert refusal(pack(BODY), encoding, len(BODY) - 1).code == "request.too_large"


@every_form
def test_a_body_of_many_steps_comes_out_whole(encoding, pack):
    body = random.Random(1).randbytes(1_200_000) + bytes(3_000_000)
    assert decompress(pack(body), encoding, 8 * LIMIT) == body


@every_form
def test_a_bomb_is_stopped_at_the_bound(encoding, pack):
    wire = pack(bytes(16 * LIMIT))
    tracemalloc.start()
    try:
        assert refusal(wire, encoding).code == "request.too_large"
        assert tracemalloc.get_traced_memory()[1] < 3 * LIMIT
    finally:
        tracemalloc.stop()


@every_form
def test_a_body_cut_short_is_malformed(encoding, pack):
    wire = pack(BODY)
    for end in (5, len(wire) - 4, len(wire) - 1):
        assert refusal(wire[:end], encoding).code == "request.malformed"


@every_form
def test_damage_gives_a_bounded_body_or_a_refusal(encoding, pack):
    rng, wire, codes = random.Random(2), pack(BODY), set()
    for _ in range(150):
        try:
            assert len(decompress(mutate(wire, rng), encoding, LIMIT)) <= LIMIT
        except Reject as reject:
            codes.add(reject.code)
    assert codes - {"request.too_large"} == {"request.malformed"}


@pytest.mark.parametrize("form", ["gzip", "deflate", "zstd", "lz4", "snappy-framed"])
def test_members_are_joined_and_trailing_garbage_is_refused(form):
    encoding, pack = FORMS[form]
    wire = pack(BODY) + pack(b"x") * 5000 + pack(BODY)
    assert decompress(wire, encoding, LIMIT) == BODY + b"x" * 5000 + BODY
    assert refusal(wire + b"garbage", encoding).code == "request.malformed"


def test_the_number_of_members_is_bounded(monkeypatch):
    monkeypatch.setattr(compression, "MAX_MEMBERS", 10)
    assert decompress(gzip.compress(b"") * 10, "gzip", LIMIT) == b""
    assert "members" in refusal(gzip.compress(b"") * 11, "gzip").message


def test_gzip_may_be_padded_with_zeros():
    assert decompress((gzip.compress(b"a") + bytes(9000)) * 2, "gzip", LIMIT) == b"aa"


@pytest.mark.parametrize("form", ["gzip", "zlib"])
def test_a_wrong_checksum_is_malformed(form):
    encoding, pack = FORMS[form]
    wire = bytearray(pack(BODY))
    wire[-5 if form == "gzip" else -1] ^= 1
    assert refusal(bytes(wire), encoding).code == "request.malformed"


@pytest.mark.parametrize("form", ["zstd", "lz4"])
def test_skippable_frames_are_skipped(form):
    encoding, pack = FORMS[form]
    skippable = b"\x50\x2a\x4d\x18\x03\x00\x00\x00abc"
    assert decompress(skippable + pack(BODY) + skippable, encoding, LIMIT) == BODY


def test_a_zstd_window_beyond_the_limit_is_refused():
    wire = bytearray(zstd_stream(BODY))
    wire[5] = (30 - 10) << 3
    assert "window" in refusal(bytes(wire), "zstd").message


def test_a_snappy_size_that_lies_is_refused():
    assert refusal(b"\xff\xff\xff\xff\x0f\x00a", "snappy").code == "request.too_large"
    assert refusal(b"\xff\xff\x03\x00a", "snappy").code == "request.malformed"
    assert refusal(b"\x01\x08abc", "snappy").code == "request.malformed"


@pytest.mark.parametrize("encoding", ["br", "gzip, br", "gzip,gzip,gzip,gzip", "\udcff"])
def test_an_unknown_encoding_is_refused_with_the_known_ones(encoding):
    reject = refusal(BODY, encoding)
    assert (reject.status, reject.code) == (415, "request.unsupported_encoding")
    assert b"zstd" in reject.message.encode()


def test_a_plain_body_is_not_copied_but_is_bounded():
    assert decompress(BODY, "", LIMIT) is BODY
    assert refusal(BODY, "", 10).code == "request.too_large"


@every_form
def test_an_edited_body_goes_on_under_the_header_that_is_returned(encoding, pack):
    wire, header = compress(BODY, encoding)
    assert decompress(wire, header, LIMIT) == BODY
    assert (wire == BODY) == (header == "") == (encoding in ("", "identity"))


@pytest.mark.parametrize("sizes", [(9, 9), (9, 8), (8, 9), (9, 0), (0, 9)])
def test_gzip_members_all_come_out_whatever_size_the_last_declares(sizes):
    parts = [BODY[:size] for size in sizes]
    assert decompress(b"".join(map(gzip.compress, parts)), "gzip", LIMIT) == b"".join(parts)


@pytest.mark.parametrize("declared", [0, len(BODY) - 1, len(BODY) + 1, 2**32 - 1])
def test_gzip_that_lies_about_its_size_is_malformed(declared):
    wire = gzip.compress(BODY)[:-4] + declared.to_bytes(4, "little")
    assert refusal(wire, "gzip").code == "request.malformed"
