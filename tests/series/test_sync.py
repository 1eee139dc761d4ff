"""Workers' counters on a real database, with each round run by the test."""

from datetime import UTC, date, datetime
from math import inf

import pytest

from tests.series.exports import CODEC, body
from tidegate import Batch
from tidegate.series import counter as counting
from tidegate.series.sync import SeriesSync
from tidegate.stats import Stats
from tidegate_storage import series_upkeep
from tidegate_storage.database import Database
from tidegate_storage.errors import Unavailable
from tidegate_storage.rows import KeyState
from tidegate_storage.summaries import Scope

DAY = date(2020, 3, 1)
MIDNIGHT = datetime(2020, 3, 2, tzinfo=UTC).timestamp()
EVERYTHING = Scope(["acme"], date(1970, 1, 1), date(9999, 1, 1))


class Worker(SeriesSync):
    def __init__(self, database, folder):
        self.stats = Stats()
        super().__init__(database, folder, lambda: None, self.stats)

    def accept(self, numbers, *, project="main", tariff=1, at=MIDNIGHT - 1, accepted=None):
        batch = Batch(KeyState(b"", "k", "acme", project, False, tariff), CODEC["write-1"], {}, "")
        batch._load(body("write-1", numbers), at)
        self.counter.settle(batch, len(numbers) if accepted is None else accepted)

    async def drain(self):
        while self.counter.due:
            await self.round(inf)

    @property
    def lost(self):
        return sum(value for name, _, value in self.stats.samples() if name == "SERIES_LOST")


@pytest.fixture
def worker(database, tmp_path):
    made = []

    def make(on=database):
        made.append(Worker(on, tmp_path))
        return made[-1]

    yield make
    for one in made:
        one.counter.trail.close()


async def rows(database, query="SELECT day, project_id, tariff, series FROM series_days"):
    async with database.connection() as connection:
        return sorted(map(tuple, await connection.fetch(query)))


async def test_workers_merge_by_project_day_and_first_tariff(database, worker, tmp_path):
    one, two = worker(), worker()
    one.accept(range(60))
    one.accept(range(5), project="other")
    one.accept(range(7), at=MIDNIGHT)
    one.accept(range(200, 300), accepted=0)
    two.accept(range(40, 100), tariff=2)
    two.accept(range(100, 110), tariff=3, accepted=4)
    await one.drain()
    await two.drain()
    assert await rows(database) == [
        *((DAY, "main", tariff, series) for tariff, series in ((1, 60), (2, 40), (3, 4))),
        (DAY, "other", 1, 5),
        (date(2020, 3, 2), "main", 1, 7),
    ]
    two.accept(range(104))
    assert not two.counter.due
    assert not list(tmp_path.iterdir())


async def test_the_loser_of_a_race_sends_only_what_is_still_new(database, worker):
    one, two = worker(), worker()
    one.accept(range(10))
    two.accept(range(5, 20))
    behind = await two._fetch(list(two.counter.due), set())
    await one.drain()
    assert await two._send(behind, 0) == []
    await two.drain()
    assert await rows(database) == [(DAY, "main", 1, 20)]


async def test_series_outlive_an_outage_and_their_worker(database, worker, tmp_path):
    cut_off, heir = worker(Database(f"postgresql:///none?host={tmp_path}")), worker()
    cut_off.accept(range(30))
    with pytest.raises(Unavailable):
        await cut_off.drain()
    await heir.tidy()
    assert heir.counter.unsent == 0
    (trail,) = tmp_path.iterdir()
    with trail.open("ab") as file:
        file.write(b'\n[["acme","2020-03-01","ma\xff')
    cut_off.accept(range(20, 50))
    await cut_off.stop()
    trail.with_stem("again").write_bytes(trail.read_bytes())

    await heir.tidy()
    await heir.stop()
    assert await rows(database) == [(DAY, "main", 1, 50)]
    assert not list(tmp_path.iterdir())


async def test_memory_is_bounded_and_a_forgotten_roll_counts_nothing_twice(
    database, worker, monkeypatch
):
    monkeypatch.setattr(counting, "MOST_HASHES", 500)
    monkeypatch.setattr(counting, "MOST_UNSENT", 1000)
    one = worker()
    for _ in range(2):
        for project in range(10):
            one.accept(range(100), project=f"p{project}")
        await one.drain()
        await one.tidy()
        assert len(one.counter._rolls) == 2
    assert [row[3] for row in await rows(database)] == [100] * 10
    one.accept(range(1001))
    assert (one.lost, one.counter.unsent) == (1001, 0)


async def test_a_worker_follows_a_database_that_was_restored(database, worker):
    one, two = worker(), worker()
    one.accept(range(10))
    await one.drain()
    await rows(database, "TRUNCATE series_days, series_chunks")
    two.accept(range(100, 110))
    await two.drain()
    for _ in range(2):
        one.accept(range(11))
        await one.drain()
    assert await rows(database) == [(DAY, "main", 1, 21)]


async def test_an_old_day_shrinks_to_its_count_and_stays_closed(database, worker):
    one, late = worker(), worker()
    one.accept(range(10))
    one.accept(range(3), at=datetime.now(UTC).timestamp())
    await one.drain()
    before = await rows(database)
    async with database.connection() as connection:
        far_ahead = datetime(9000, 1, 1, tzinfo=UTC)
        assert await series_upkeep.count_old(connection, far_ahead) == 1
        assert await series_upkeep.shrink(connection, far_ahead, 100) == 1
        assert await series_upkeep.SUMMARY.compare(connection, EVERYTHING, 10) == []
    late.accept(range(12))
    await late.drain()
    assert (await rows(database), late.lost, late.counter.unsent) == (before, 12, 0)


async def test_a_shrunk_day_is_rebuilt_also_if_a_chunk_was_added_as_it_shrank(database, worker):
    one, summary, far_ahead = worker(), series_upkeep.SUMMARY, datetime(9000, 1, 1, tzinfo=UTC)
    one.accept(range(10))
    await one.drain()
    async with database.transaction() as connection:
        await connection.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
        await series_upkeep.shrink(connection, far_ahead, 100)
        one.accept(range(12))
        await one.drain()
    for damage in ("UPDATE series_days SET series = 99", "DELETE FROM series_days"):
        async with database.connection() as connection:
            assert await summary.compare(connection, EVERYTHING, 10) == []
            await connection.execute(damage)
            assert await summary.repair(connection, EVERYTHING) == 1
            await series_upkeep.shrink(connection, far_ahead, 100)
        assert await rows(database) == [(DAY, "main", 1, 12)]


async def test_counts_are_checked_against_their_hashes_and_put_right(database, worker):
    one, summary = worker(), series_upkeep.SUMMARY
    one.accept(range(10))
    await one.drain()
    await rows(database, "UPDATE series_days SET tariff = 9")
    async with database.transaction() as connection:
        found = await summary.compare(connection, EVERYTHING, 10)
        assert [(d.subject, d.expected, d.found) for d in found] == [
            ("project=main tariff=1", "series=10", "series=0"),
            ("project=main tariff=9", "series=0", "series=10"),
        ]
        assert await summary.repair(connection, EVERYTHING) == 2
    assert await rows(database) == [(DAY, "main", 1, 10), (DAY, "main", 9, 0)]
