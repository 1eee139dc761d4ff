"""The spool's files, refunds and lanes, in process."""

import asyncio
import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import pytest
from msgspec.structs import replace

from tidegate.cli.spool import _batches
from tidegate.ingest.spool import lanes, letters
from tidegate.ingest.spool.files import SpoolFolder
from tidegate.ingest.spool.head import EXPIRED, REFUSED, Head, Verdict, corrections, encode
from tidegate.ingest.spool.lanes import Lanes, Retry
from tidegate.ingest.spool.receipts import Receipts
from tidegate.ingest.spool.refunds import Refunds
from tidegate.ingest.spool.shelf import Entry, Shelf, Stream
from tidegate.stats import Stats
from tidegate_storage import ledger
from tidegate_storage.spool import SpoolError, SpoolFile

PAGE = 4096
THEN = datetime(2026, 1, 31, 23, 59, 59, tzinfo=UTC)
HEAD = Head(
    organization_id="acme",
    project_id="main",
    key_id="key",
    tariff=0,
    installation="here",
    time=THEN.timestamp(),
    queued_at=0.0,
    protocol="json",
    signal="logs",
    method="POST",
    path="/",
    query="",
    encoding="",
    content_type=b"",
    headers={},
    services={"a": 7, "b": 3},
    levels={"info": 10},
    events=10,
    size=1003,
    acknowledged=10,
)


async def until(check):
    async with asyncio.timeout(30):
        while not check():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


async def filled(path, count):
    shelf = Shelf(path, Stats(), lambda *_: None)
    await asyncio.gather(*(shelf.add(HEAD, b"%0300d" % n, 1 << 30, 0) for n in range(count)))
    await shelf.close()
    return shelf.folder.segments()


async def test_batches_that_come_together_share_one_commit(tmp_path):
    (file,) = await filled(tmp_path / "up", 100)
    # SQLite's header counts commits. One was the schema's, and one its auto_vacuum.
    assert int.from_bytes(file.read_bytes()[24:28]) <= 3


@pytest.mark.parametrize(
    ("damage", "least"),
    [
        (lambda data: data[: 20 * PAGE] + b"\xff" * PAGE + data[21 * PAGE :], 190),
        (lambda data: data[: 30 * PAGE], 100),
        (lambda data: bytes(PAGE) + data[PAGE:], 0),
        (lambda data: b"", 0),
    ],
    ids=["a page", "cut short", "the header", "emptied"],
)
async def test_a_damaged_file_costs_only_its_unreadable_batches(tmp_path, caplog, damage, least):
    (file,) = await filled(tmp_path / "up", 200)
    data = file.read_bytes()
    file.unlink()
    await filled(tmp_path / "up", 5)
    file.write_bytes(damage(data))
    shelf = Shelf(tmp_path / "up", stats := Stats(), lambda *_: None)
    waiting, _ = await shelf.adopt()
    assert least + 5 <= len(waiting) < 205
    for _, entry in waiting:
        assert all(await shelf.use(entry.segment, lambda file, id=entry.id: file.read(id)))
    await shelf.close()
    assert ("SPOOL_DAMAGED", ("up",), 1) in stats.samples()
    assert "is damaged" in caplog.text
    assert [aside.read_bytes() for aside in file.parent.glob("*.damaged")] == [damage(data)]


def test_a_file_that_is_damaged_while_in_use_gives_no_lost_id_out_again(tmp_path):
    with closing(SpoolFolder(tmp_path).new_segment()) as segment:
        segment.ids.update(segment.file.add([(b"head", b"body")] * 3))
        segment.file.close()
        segment.file.path.write_bytes(b"\xff" * PAGE)
        assert segment.use(lambda file: file.add([(b"new", b"body")])) == [4]
        assert segment.file.read(1) == (None, None)


async def test_a_segment_has_one_owner_and_a_newer_one_is_left_alone(tmp_path):
    (file,) = await filled(tmp_path / "up", 1)
    folder = SpoolFolder(file.parent)
    with closing(folder.claim(file)):
        assert folder.claim(file) is None
    with closing(sqlite3.connect(file)) as connection:
        connection.execute("PRAGMA user_version = 2")
    with closing(folder.claim(file)) as segment, pytest.raises(SpoolError, match="newer release"):
        segment.use(SpoolFile.count)
    with pytest.raises(SpoolError, match="newer release"):
        _batches(folder)


def test_dead_letters_are_kept_once_and_the_oldest_make_room(tmp_path):
    folder = SpoolFolder(tmp_path)
    evicted = [letters.keep(folder, origin, HEAD, bytes(40_000), 130_000) for origin in "aabc"]
    assert evicted == [0, 0, 0, 1]
    assert list(letters.heads(folder)) == [2, 3]
    assert letters.keep(folder, "d", HEAD, bytes(200_000), 130_000) == 1
    assert folder.dead.stat().st_size <= 130_000


def test_a_resend_that_fails_to_remove_its_letter_queues_nothing(tmp_path):
    folder = SpoolFolder(tmp_path)
    letters.keep(folder, "gone/1", HEAD, b"body", 1 << 20)
    with closing(sqlite3.connect(folder.dead, isolation_level=None)) as connection:
        # Not a fault that counts as damage, which would be repaired.
        connection.execute(
            "CREATE TRIGGER fail BEFORE DELETE ON batches BEGIN SELECT zeroblob(1 << 40); END"
        )
    with pytest.raises(SpoolError, match="too big"):
        letters.resend(folder, [1])
    with closing(SpoolFile(*folder.segments())) as queued:
        assert (queued.count(), letters.count(folder)) == (0, 1)


def test_a_resent_letter_is_not_kept_again_after_a_crash(tmp_path):
    folder = SpoolFolder(tmp_path)
    with closing(folder.new_segment()) as segment:
        for moved in ([1], []):
            letters.keep(folder, f"{segment.name}/1", HEAD, b"body", 1 << 20)
            assert letters.resend(folder, list(letters.heads(folder))) == moved
        segment.file.delete()
    letters.resend(folder, [])
    with closing(sqlite3.connect(folder.dead)) as connection:
        assert connection.execute("SELECT * FROM origins").fetchall() == []


def test_corrections_move_events_and_bytes_and_a_resend_undoes_them():
    head, entries = HEAD, []
    for verdict in (Verdict(0, 0, EXPIRED), Verdict(0, 3, REFUSED), Verdict(0, 10)):
        step = corrections(head, verdict)
        for field in ("batches", "events", "bytes"):
            assert sum(getattr(entry, field) for entry in step) == 0
        head, entries = replace(head, verdict=verdict), entries + step
        change = sum(sum(entry.services.values()) for entry in entries)
        assert change == verdict.accepted - 10
    for reason in ("", EXPIRED, REFUSED):
        assert sum(entry.bytes for entry in entries if entry.reason == reason) == 0


async def test_a_refund_that_a_crash_repeats_is_booked_once_in_the_batchs_month(tmp_path, database):
    (file,) = await filled(tmp_path / "up", 1)
    with closing(SpoolFile(file)) as opened:
        Receipts(file).issue(1)
        opened.judge(1, encode(Verdict(THEN.timestamp(), 3, REFUSED, 400)))
    before_the_crash = file.read_bytes()
    for _ in range(2):
        file.write_bytes(before_the_crash)
        shelf = Shelf(file.parent, Stats(), lambda *_: None)
        waiting, (judged,) = await shelf.adopt()
        Refunds(shelf, database, lambda: "here", lambda: 1 << 20, Stats()).add(*judged)
        await until(lambda: not file.exists())
        await shelf.close()
        assert waiting == []
    async with database.connection() as connection:
        day = THEN.replace(hour=0, minute=0, second=0), datetime(2026, 2, 1, tzinfo=UTC)
        totals = await ledger.totals(connection, "acme", "", *day)
    moved = {total.reason: (total.events, total.bytes) for total in totals}
    assert moved == {"": (-7, -703), REFUSED: (7, 703)}
    assert letters.count(shelf.folder) == 1


async def test_a_batch_whose_request_a_drain_cancelled_has_no_receipt(tmp_path):
    entries = []
    shelf = Shelf(tmp_path / "up", Stats(), lambda _, entry: entries.append(entry))
    cancelled, stored = (shelf.add(HEAD, b"body", 1 << 30, 0) for _ in range(2))
    cancelled.cancel()
    receipts = (await stored).segment.receipts
    receipts.issue((await stored).id)
    await shelf.close()
    assert [receipts.has(entry.id) for entry in entries] == [False, True]
    # As if a crash came between deleting the segment and deleting its receipts.
    shelf.folder.segments()[0].unlink()
    await shelf.adopt()
    assert list(shelf.folder.path.iterdir()) == []


async def test_a_batch_that_keeps_failing_steps_aside_for_the_rest(monkeypatch):
    monkeypatch.setattr(lanes, "_FIRST_PAUSE", 0.001)
    tried = []

    async def deliver(entry):
        tried.append(entry.id)
        return Retry(suspect=True) if entry.id == 0 and 2 not in tried else None

    queue, stream = Lanes(deliver), Stream("acme", "main", "logs")
    for id in range(3):
        queue.add(stream, Entry(None, id, 10, 10, 0.0))
    await until(lambda: not queue)
    assert (tried[:5], tried[-1]) == ([0] * 5, 0)
    assert [id for id in tried if id] == [1, 2]
    assert not queue.held
