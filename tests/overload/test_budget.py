"""The budget's arithmetic, and the turns that tenants take."""

import asyncio
import gzip

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tidegate.batch import Batch
from tidegate.bench import bodies
from tidegate.ingest.budget import REQUEST_BYTES, Budget, Hold
from tidegate.ingest.counter import Counter
from tidegate.ingest.grpc_reads import Reads
from tidegate.ingest.intake import Intake
from tidegate.ingest.turns import Turns
from tidegate.protocols.codec import Context
from tidegate.protocols.endpoints import FALLBACK, codec_at
from tidegate.reasons import Reject
from tidegate.settings.schema import Ingest, Size
from tidegate.stats import Stats
from tidegate_storage.rows import KeyState

MIB = 1 << 20


def holding(budget, tenant, size):
    hold = Hold(budget, tenant)
    hold.resize(size)
    return hold


def test_a_tenant_has_its_share_and_the_last_eighth_is_for_those_that_hold_little():
    budget = Budget(64 * MIB, 50, Stats())
    holding(budget, "a", 30 * MIB)
    with pytest.raises(Reject, match=r"overload\.tenant"):
        holding(budget, "a", 3 * MIB)
    holding(budget, "b", 25 * MIB)
    with pytest.raises(Reject, match=r"overload\.worker"):
        holding(budget, "c", 2 * MIB)
    holding(budget, "c", MIB // 2)


def test_a_body_larger_than_the_budget_passes_beside_light_traffic_but_two_do_not():
    budget = Budget(64 * MIB, 10, Stats())
    holding(budget, "a", 1000)
    holding(budget, "b", 5 * MIB)
    holding(budget, "a", 500 * MIB)
    holding(budget, "quiet", 1000)
    with pytest.raises(Reject):
        holding(budget, "c", 500 * MIB)


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(st.lists(st.tuples(st.integers(0, 11), st.none() | st.integers(0, 9 * MIB))))
def test_the_budget_is_never_passed_and_all_of_it_comes_back(steps):
    budget = Budget(8 * MIB, 50, Stats())
    holds = [Hold(budget, f"tenant-{n % 4}") for n in range(12)]
    for number, size in steps:
        hold = holds[number]
        if size is None:
            hold.release()
        elif hold.fits(size):
            hold.resize(size)
        else:
            assert hold.room(size) < size
            with pytest.raises(Reject):
                hold.resize(size)
        assert budget.held <= budget.size
    for hold in holds:
        hold.release()
    assert (budget.held, budget._held_by) == (0, {})


async def test_tenants_take_turns_and_one_that_gives_up_costs_none():
    turns, served = Turns(1), []

    async def work(tenant):
        async with turns.take(tenant):
            await asyncio.sleep(0)
            served.append(tenant)

    tasks = [asyncio.create_task(work(tenant)) for tenant in "aaaabxc"]
    await asyncio.sleep(0)
    tasks[5].cancel()
    await asyncio.wait(tasks)
    assert "".join(served) == "aabcaa"


def test_the_counting_process_agrees_with_every_codec_and_is_replaced_if_it_dies():
    counter = Counter()
    try:
        for form in bodies.FORMATS.values():
            body, kind = form.build(bodies.lines(20, 1)), form.headers["Content-Type"]
            context = Context(form.path, "service=from-query")
            assert counter.count(kind, context, body) == codec_at(kind, context).count(body)
        process = counter._running[0]
        process.kill()
        process.wait()
        with pytest.raises(Reject, match=r"request\.forbidden"):
            counter.count("", Context("/x/_bulk", "", "logs-"), b'{"index":{}}\n{}\n')
    finally:
        counter.stop()


async def test_a_bomb_is_inflated_no_further_than_the_budget_has_room():
    intake = Intake(Ingest(max_in_flight_size=Size.parse("32MiB")), Stats())
    wire, hold = gzip.compress(bytes(20 * MIB), 1), Hold(intake.budget, "a")
    holding(intake.budget, "a", 8 * MIB)
    batch = Batch(KeyState(b"", "key", "a", "main", False), FALLBACK, {}, "")
    assert not intake.load_small(batch, wire, "gzip", hold)
    with pytest.raises(Reject, match=r"overload\.tenant"):
        await intake.load_large(batch, wire, "gzip", hold, Context("/api/v1/ingest", ""))


@pytest.mark.parametrize(("size", "at_once"), [(100, 8), (3 * MIB, 1)])
async def test_grpc_reads_many_small_messages_at_once_and_large_ones_singly(
    monkeypatch, size, at_once
):
    monkeypatch.setattr("tidegate.ingest.grpc_reads._QUEUE_SECONDS", 60)
    intake = Intake(Ingest(max_in_flight_size=Size.parse("10GB")), Stats())
    budget = intake.budget
    reads, message, reading, seen = Reads(intake, 60), bytes(size), set(), []

    async def read():
        reading.add(asyncio.current_task())
        await asyncio.sleep(0)
        seen.append(len(reading))
        reading.remove(asyncio.current_task())
        return message

    await asyncio.gather(*(reads.read("a", Hold(budget, "a"), read) for _ in range(100)))
    assert (seen[0], max(seen)) == (1, at_once)
    assert budget.held == 100 * (size + REQUEST_BYTES)


class Senders:
    """Organizations that have sent small gRPC messages, and whose next ones arrive on demand."""

    def __init__(self, monkeypatch):
        monkeypatch.setattr("tidegate.ingest.grpc_reads._QUEUE_SECONDS", 60)
        monkeypatch.setattr("tidegate.ingest.grpc_reads._WARY_SECONDS", 60)
        monkeypatch.setattr("tidegate.ingest.heap.used_bytes", self._used)
        intake = Intake(Ingest(), Stats())
        self.budget, self.reads = intake.budget, Reads(intake, 60)
        self.arriving, self.received, self.looked = [], 0, asyncio.Event()

    def _used(self):
        self.looked.set()
        return self.budget.held + self.received

    async def send(self, tenant, message=None):
        async def receive():
            if message is not None:
                return message
            self.arriving.append(asyncio.get_running_loop().create_future())
            return await self.arriving[-1]

        hold = Hold(self.budget, tenant)
        try:
            return await self.reads.read(tenant, hold, receive)
        finally:
            hold.release()

    async def start(self, tenants):
        for tenant in tenants:
            await self.send(tenant, b"small")
        self.looked.clear()
        return [asyncio.create_task(self.send(tenant)) for tenant in tenants]

    async def looks(self, count):
        for _ in range(count):
            self.looked.clear()
            await self.looked.wait()


@pytest.mark.parametrize(("first", "at_once"), [(100, 8), (20 * MIB, 1)])
async def test_grpc_begins_few_reads_at_once_over_all_senders(monkeypatch, first, at_once):
    monkeypatch.setattr(Reads, "_guard", lambda _: None)
    senders = Senders(monkeypatch)
    await senders.send("first", bytes(first))
    calls = await senders.start("abcdefghijkl")
    for done in range(len(calls)):
        for _ in range(10):
            await asyncio.sleep(0)
        assert len(senders.arriving) == min(done + at_once, len(calls))
        senders.arriving[done].set_result(b"small")
    assert await asyncio.gather(*calls) == [b"small"] * len(calls)


async def test_grpc_stops_reads_that_outgrow_the_budget_the_oldest_last(monkeypatch):
    senders = Senders(monkeypatch)
    oldest, *others = await senders.start("abc")
    for _ in range(2):
        await senders.looked.wait()
        senders.looked.clear()
    senders.received = 49 * MIB
    for call in others:
        with pytest.raises(Reject, match="overload"):
            await call
    assert not oldest.done()
    holding(senders.budget, "other", 130 * MIB)
    with pytest.raises(Reject, match="overload"):
        await oldest
    for read in senders.arriving:
        read.set_result(None)


async def test_after_a_very_large_grpc_message_only_one_read_may_be_slow(monkeypatch):
    senders = Senders(monkeypatch)
    await senders.send("large", bytes(50 * MIB))
    first, second = await senders.start("ab")
    with pytest.raises(Reject, match="overload"):
        await second
    for read in senders.arriving:
        read.set_result(b"small")
    assert await first == b"small"


async def test_up_to_eight_stalled_grpc_calls_make_way_for_their_organization(monkeypatch):
    monkeypatch.setattr("tidegate.ingest.grpc_reads._ALONE_SECONDS", 0)
    monkeypatch.setattr("tidegate.ingest.grpc_reads._SLOW_SECONDS", 0.002)
    senders = Senders(monkeypatch)
    calls = [asyncio.create_task(senders.send("a")) for _ in range(10)]
    await senders.looks(60)
    assert len(senders.arriving) == 9
    for done, call in enumerate(calls):
        while len(senders.arriving) <= done:  # noqa: ASYNC110
            await asyncio.sleep(0)
        senders.arriving[done].set_result(None)
        await call
    sender = senders.reads._senders["a"]
    assert (sender.inside, sender.aside) == (0, 0)


async def test_a_stalled_grpc_call_is_stopped_before_a_large_one_that_arrives(monkeypatch):
    monkeypatch.setattr("tidegate.ingest.grpc_reads._ALONE_SECONDS", 30)
    senders = Senders(monkeypatch)
    (stalled,) = await senders.start("a")
    await senders.looks(1)
    next(iter(senders.reads._reading)).seen_at -= 30
    (large,) = await senders.start("b")
    await senders.looks(4)
    senders.received = 49 * MIB
    done, _ = await asyncio.wait([stalled, large], return_when=asyncio.FIRST_COMPLETED)
    assert done == {stalled}
    assert isinstance(stalled.exception(), Reject)
    for read in senders.arriving:
        read.set_result(b"all")
    assert await large == b"all"


async def test_a_slow_grpc_message_holds_up_no_other_and_times_out(monkeypatch):
    senders = Senders(monkeypatch)
    await senders.send("large", bytes(20 * MIB))
    await senders.send("other", b"small")
    (slow,) = await senders.start("a")
    await senders.looked.wait()
    assert await senders.send("other", b"small") == b"small"
    senders.reads._seconds = 0
    with pytest.raises(Reject, match="too_slow"):
        await slow
    senders.arriving[0].set_result(None)
