"""What format version 1 wrote. Every later release must go on reading it."""

import sqlite3
from contextlib import closing
from zlib import crc32

from tidegate.ingest.spool.head import Verdict, decode_head
from tidegate_storage.spool import SpoolFile

SCHEMA = """
PRAGMA user_version = 1;
CREATE TABLE batches (id INTEGER PRIMARY KEY AUTOINCREMENT, head, head_crc, body_crc, body);
CREATE TABLE verdicts (batch INTEGER PRIMARY KEY, sequence, verdict, verdict_crc);
CREATE TABLE clock (sequence);
INSERT INTO clock VALUES (0);
CREATE TABLE origins (batch INTEGER PRIMARY KEY, origin UNIQUE);
"""
HEAD = (
    b'{"organization_id":"acme","project_id":"web","key_id":"k","tariff":2,"installation":"i",'
    b'"time":1900000020.0,"queued_at":1900000021.0,"protocol":"json","signal":"logs",'
    b'"method":"POST","path":"/api/v1/ingest","query":"","encoding":"gzip",'
    b'"content_type":"YS9i","headers":{"user-agent":"dWE="},"events":3,"size":30,'
    b'"services":{"api":3},"levels":{"info":3},"acknowledged":3,'
    b'"verdict":{"time":1900000022.0,"accepted":1,"code":"spool.refused","status":400,'
    b'"message":"no"}}'
)


def test_a_version_1_file_gives_its_batch_back_whole(tmp_path):
    with closing(sqlite3.connect(tmp_path / "old.sqlite", isolation_level=None)) as old:
        old.executescript(SCHEMA)
        row = (HEAD, crc32(HEAD), crc32(b"body"), b"body")
        old.execute("INSERT INTO batches VALUES (7, ?, ?, ?, ?)", row)

    with closing(SpoolFile(tmp_path / "old.sqlite")) as file:
        stored, body = file.read(7)
    head = decode_head(stored)
    assert (body, head.content_type, head.headers) == (b"body", b"a/b", {"user-agent": b"ua"})
    assert (head.organization_id, head.tariff, head.events, head.metered) == ("acme", 2, 3, 1)
    assert head.verdict == Verdict(1900000022.0, 1, "spool.refused", 400, "no")
