"""Content encodings, each undone within a bound on the size of the result."""

import re
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, Final, Protocol

import cramjam
import lz4.block
import lz4.frame
from isal import igzip_lib

from tidegate.reasons import Reason, Reject

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_LAYERS: Final = 3
# A member costs about 5 µs however small it is, so this bounds a body of empty ones to 0.5 s.
MAX_MEMBERS: Final = 100_000

_GZIP_MAGIC: Final = b"\x1f\x8b"
_ZSTD_MAGIC: Final = b"\x28\xb5\x2f\xfd"
# Neither magic can begin JSON text or an export request.
_MAGIC_STARTS: Final = frozenset({_GZIP_MAGIC, _ZSTD_MAGIC[:2]})
_SNAPPY_MAGIC: Final = b"\xff\x06\x00\x00sNaPpY"
_LZ4_FRAME: Final = re.compile(rb"\x04\x22\x4d\x18|[\x50-\x5f]\x2a\x4d\x18")
_LZ4_LENGTH: Final = re.compile(rb"\xff*[^\xff]")
_ZEROS: Final = re.compile(rb"\x00*")

_MIN_STEP: Final = 4096
_MAX_STEP: Final = 1 << 20


class _CorruptError(Exception):
    """The bytes are not a whole stream of the encoding."""


_ERRORS: Final[tuple[Any, ...]] = (
    _CorruptError,
    igzip_lib.IsalError,
    zstd.ZstdError,
    cramjam.DecompressionError,
    RuntimeError,  # lz4.frame has no error class of its own
)


class _Stream(Protocol):
    @property
    def eof(self) -> bool: ...
    @property
    def needs_input(self) -> bool: ...
    @property
    def unused_data(self) -> bytes | None: ...
    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


def decompress(wire: bytes, encoding: str, limit: int) -> bytes:
    """The body under a Content-Encoding header ("" for none), of at most `limit` bytes."""
    if not encoding and wire[:2] not in _MAGIC_STARTS and len(wire) <= limit:
        return wire
    for name in reversed(_layers(encoding) or _layers(sniff(wire))):
        try:
            wire = _DECODERS[name](wire, limit) if wire else wire
        except _ERRORS:
            raise Reason.MALFORMED.reject(
                f"The body is not valid {name} data: it is corrupt or cut short."
            ) from None
    if len(wire) > limit:
        raise _too_large(limit)
    return wire


def compress(body: bytes, encoding: str) -> tuple[bytes, str]:
    """An edited body in the sender's encoding, and its header. Stacked encodings become one."""
    layers = _layers(encoding)
    if not (layers and body):
        return body, ""
    return bytes(_ENCODERS[layers[-1]](body)), layers[-1]


def inflate(wire: bytes, limit: int) -> bytes:
    """Deflate for a backend that reads it raw. A raw stream can begin like a zlib one."""
    try:
        return _members(_RAW_STREAM, wire, limit)
    except _ERRORS:
        return decompress(wire, "deflate", limit)


def sniff(wire: bytes) -> str:
    """The encoding that a body with no Content-Encoding shows by its first bytes, or ""."""
    if wire.startswith(_GZIP_MAGIC):
        return "gzip"
    return "zstd" if wire.startswith(_ZSTD_MAGIC) else ""


def _layers(encoding: str) -> list[str]:
    """The encodings in the order that the sender applied them (RFC 9110, 8.4)."""
    if encoding in _DECODERS:
        return [encoding]
    names = (name.strip() for name in encoding.lower().split(","))
    layers = [_ALIASES.get(name, name) for name in names if name not in ("", "identity", "none")]
    if len(layers) > MAX_LAYERS or not all(name in _DECODERS for name in layers):
        raise Reason.UNSUPPORTED_ENCODING.reject(
            f"Content-Encoding {encoding[:80]!a} is not supported. "
            f"Use {', '.join(_DECODERS)} or none, in at most {MAX_LAYERS} layers."
        )
    return layers


def _too_large(limit: int) -> Reject:
    return Reason.TOO_LARGE.reject(f"The body is over {limit:,} bytes when decompressed.")


def _too_many_members() -> Reject:
    return Reason.TOO_LARGE.reject(f"The body has over {MAX_MEMBERS:,} compressed members.")


def _members(start: Callable[[], _Stream], wire: bytes, limit: int, padded: bool = False) -> bytes:
    """Inflates streams that stand back to back.

    A library copies what it was fed past a member's end and may allocate all the output that it
    is allowed, so both are given in steps that grow with the member.
    """
    parts: list[bytes] = []
    position, room, step = 0, limit, min(len(wire) + _MIN_STEP, _MAX_STEP)
    for _ in range(MAX_MEMBERS):
        stream = start()
        while not stream.eof:
            fed = wire[position : position + step] if stream.needs_input else b""
            position += len(fed)
            part = stream.decompress(fed, min(8 * step, _MAX_STEP, room + 1))
            if not (fed or part or stream.eof) and position == len(wire):
                raise _CorruptError
            room -= len(part)
            if room < 0:
                raise _too_large(limit)
            parts.append(part)
            step = min(2 * step, _MAX_STEP)
        position -= len(stream.unused_data or b"")
        if padded and position < len(wire) and (zeros := _ZEROS.match(wire, position)):
            position = zeros.end()
        if position == len(wire):
            return b"".join(parts)
        step = _MIN_STEP
    raise _too_many_members()


_GZIP_STREAM: Final = partial(igzip_lib.IgzipDecompressor, igzip_lib.DECOMP_GZIP)
_ZLIB_STREAM: Final = partial(igzip_lib.IgzipDecompressor, igzip_lib.DECOMP_ZLIB)
_RAW_STREAM: Final = partial(igzip_lib.IgzipDecompressor, igzip_lib.DECOMP_DEFLATE)


def _gzip(wire: bytes, limit: int) -> bytes:
    # RFC 1952, 2.3.1: a member ends with its size. Nearly every body is one member, which then
    # inflates in one call, into a buffer that fits it.
    size = int.from_bytes(wire[-4:], "little")
    if size <= limit and size <= _MAX_STEP:
        stream = _GZIP_STREAM()
        body = stream.decompress(wire, size)
        if stream.eof and not stream.unused_data:
            return body
    return _members(_GZIP_STREAM, wire, limit, padded=True)


def _deflate(wire: bytes, limit: int) -> bytes:
    # RFC 1950, 2.2: method 8, a window of at most 32 KiB, and a header that 31 divides.
    wrapped = wire[0] & 0x8F == 8 and int.from_bytes(wire[:2]) % 31 == 0
    return _members(_ZLIB_STREAM if wrapped else _RAW_STREAM, wire, limit)


def _zstd(wire: bytes, limit: int) -> bytes:
    # RFC 9659 has every HTTP decoder take a window of 8 MiB; past that, the limit bounds it.
    window_log = min(max(23, (limit - 1).bit_length()), 27)
    options: dict[int, int] = {zstd.DecompressionParameter.window_log_max: window_log}
    try:
        return _members(partial(zstd.ZstdDecompressor, options=options), wire, limit)
    except zstd.ZstdError as error:
        if "too much memory" not in str(error):
            raise
        raise Reason.TOO_LARGE.reject(
            f"The zstd frame needs a window of over {1 << window_log:,} bytes."
        ) from None


def _snappy(wire: bytes, limit: int) -> bytes:
    if wire.startswith(_SNAPPY_MAGIC):
        return _snappy_framed(wire, limit)
    size = cramjam.snappy.decompress_raw_len(wire)
    if size > limit:
        raise _too_large(limit)
    # The densest element is a copy of 64 bytes written in 3.
    if size > 22 * len(wire):
        raise _CorruptError
    return bytes(cramjam.snappy.decompress_raw(wire))


def _snappy_framed(wire: bytes, limit: int) -> bytes:
    """Adds up the sizes that the chunks declare, which the decoder then holds them to."""
    position = size = 0
    for _ in range(MAX_MEMBERS):
        kind = wire[position]
        end = position + 4 + int.from_bytes(wire[position + 1 : position + 4], "little")
        data = position + 8  # past the header and the checksum
        if end > len(wire):
            raise _CorruptError
        if kind == 0:
            size += cramjam.snappy.decompress_raw_len(memoryview(wire)[data:end])
        elif kind == 1:
            size += max(0, end - data)
        if size > limit:
            raise _too_large(limit)
        if end == len(wire):
            return bytes(cramjam.snappy.decompress(wire))
        position = end
    raise _too_many_members()


def _lz4(wire: bytes, limit: int) -> bytes:
    """Frames, a block after its size in four bytes, or a bare block."""
    if _LZ4_FRAME.match(wire):
        return _members(lz4.frame.LZ4FrameDecompressor, wire, limit)
    most = 255 * len(wire)  # each byte of a length adds at most 255
    declared = int.from_bytes(wire[:4], "little")
    if declared <= min(most, limit):
        body = _lz4_block(wire[4:], declared)
        if body is not None and len(body) == declared:
            return body
    body = _lz4_block(wire, min(most, limit))
    if body is not None:
        return body
    if most > limit and (_lz4_outgrows(wire, 0, limit) or _lz4_outgrows(wire, 4, limit)):
        raise _too_large(limit)
    raise _CorruptError


def _lz4_block(block: bytes, room: int) -> bytes | None:
    try:
        return bytes(lz4.block.decompress(block, uncompressed_size=room))
    except lz4.block.LZ4BlockError:
        return None


def _lz4_outgrows(block: bytes, position: int, limit: int) -> bool:
    """Tells a block that is too large from a corrupt one, which liblz4 reports alike.

    Only the first sequences are read; if they are all sound, the block is taken to be too large.
    """

    def length(nibble: int) -> int:
        nonlocal position
        if nibble < 15 or not (run := _LZ4_LENGTH.match(block, position)):
            return nibble
        position = run.end()
        return 15 + 255 * (position - run.start() - 1) + block[position - 1]

    size = 0
    for _ in range(MAX_MEMBERS):
        if size > limit or position >= len(block):
            return size > limit
        token = block[position]
        position += 1
        literals = length(token >> 4)
        position += literals + 2
        size += literals
        if position > len(block):
            return size > limit and position - 2 == len(block)
        if not 0 < int.from_bytes(block[position - 2 : position], "little") <= size:
            return False
        size += 4 + length(token & 15)
    return True


_ALIASES: Final = {"x-gzip": "gzip"}
_DECODERS: Final[dict[str, Callable[[bytes, int], bytes]]] = {
    "gzip": _gzip,
    "deflate": _deflate,
    "zlib": _deflate,
    "zstd": _zstd,
    "snappy": _snappy,
    "x-snappy-framed": _snappy_framed,
    "lz4": _lz4,
}
_ENCODERS: Final[dict[str, Callable[[bytes], bytes | cramjam.Buffer]]] = {
    "gzip": partial(igzip_lib.compress, level=1, flag=igzip_lib.COMP_GZIP),
    "deflate": partial(igzip_lib.compress, level=1, flag=igzip_lib.COMP_ZLIB),
    "zlib": partial(igzip_lib.compress, level=1, flag=igzip_lib.COMP_ZLIB),
    "zstd": partial(zstd.compress, level=1),
    "snappy": cramjam.snappy.compress_raw,
    "x-snappy-framed": cramjam.snappy.compress,
    "lz4": lz4.frame.compress,
}
