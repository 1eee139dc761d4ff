"""Usage of any age, put in through a real journal's tally, and every total that it should make."""

import uuid
from collections import Counter
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from tidegate.control import request_log, retention
from tidegate.control.request_log import RequestQuery
from tidegate.sidecar.tally import ServiceNames, Tally
from tidegate_storage import ledger
from tidegate_storage.rows import UsageEntry

NOW = datetime(2031, 5, 20, 12, tzinfo=UTC)
PER_BYTE = Decimal("0.00000000092")
TARIFF = 900


def batch(age=0.0, events=3, *, organization="acme", service="api", **fields):
    """An accepted batch, `age` days before NOW."""
    time = (NOW - timedelta(days=age)).timestamp()
    defaults = {
        "project_id": "web",
        "key_id": "k",
        "signal": "logs",
        "outcome": "accepted",
        "reason": "",
        "batches": 1,
        "bytes": events * 101,
        "tariff": TARIFF,
        "services": {service: events},
        "levels": {"info": events},
        "protocol": "json",
        "status": 200,
        "latency": 1500,
    }
    entry = UsageEntry(time=time, organization_id=organization, events=events, **defaults | fields)
    if organization != "acme":
        entry.key_id += organization
    entry.latency *= entry.batches
    return entry


def refused(age=0.0, events=2, **fields):
    defaults = {"outcome": "rejected", "reason": "quota.exceeded", "status": 429}
    return batch(age, events, **defaults | {"services": {}, "levels": {}} | fields)


def own(run):
    """The rows of the request log's and the ledger's steps. Other tables age by the real clock."""
    names = ("requests.", "ledger.")
    return {s.step: s.rows for s in run.steps if s.rows and s.step.startswith(names)}


class Books:
    def __init__(self, plane):
        self.plane = plane
        self.entries = []

    async def open(self):
        await self.sql("INSERT INTO organizations (id, name) VALUES ('acme', ''), ('beta', '')")
        await self.sql(
            "INSERT INTO tariffs (id, organization_id, project_id, terms, logs_per_byte,"
            " traces_per_byte) OVERRIDING SYSTEM VALUE VALUES ($1, 'acme', 'web', '{}', $2, 0)",
            TARIFF,
            PER_BYTE,
        )
        return self

    async def sql(self, query, *arguments):
        async with self.plane.database.connection(60) as connection:
            return [tuple(row) for row in await connection.fetch(query, *arguments)]

    async def rows(self, *tables):
        return [(await self.sql(f"SELECT count(*) FROM {table}"))[0][0] for table in tables]

    async def flush(self, *entries, room=10**6):
        tally = Tally(ServiceNames(), room)
        for entry in entries:
            tally.add(entry)
        async with self.plane.database.connection(60) as connection:
            usage = list(tally.usage.values())
            await ledger.apply(connection, uuid.uuid4().hex, 1, usage, [], tally.requests)
        self.entries += entries

    async def age(self, days=0):
        done = await retention.run(self.plane, NOW + timedelta(days=days))
        return own(done)

    async def log(self, organization="acme", limit=5000, offset=0):
        return await request_log.page(self.plane, RequestQuery(organization, limit, offset))

    async def assert_totals(self, organization="acme"):
        """The usage reports and the request log show exactly what was flushed."""
        usage, labels, requests = Counter(), Counter(), Counter()
        for e in (e for e in self.entries if e.organization_id == organization):
            day, accepted = datetime.fromtimestamp(e.time, UTC).date(), e.outcome == "accepted"
            usage.update({(day, e.outcome, "events"): e.events, (day, e.outcome, "bytes"): e.bytes})
            labels.update(e.services | e.levels | {e.key_id: e.events} if accepted else {})
            requests.update({"count": e.batches, e.outcome: e.events, "bytes": e.bytes * accepted})
            requests["failures"] += e.batches * (e.status >= 400)
            requests["cost"] += e.bytes * accepted * PER_BYTE * (e.tariff == TARIFF)

        found = Counter()
        span = (organization, "", NOW - timedelta(days=9000), NOW + timedelta(days=9000))
        async with self.plane.database.connection(60) as connection:
            for t in await ledger.totals(connection, *span):
                found[t.day, t.outcome, "events"] += t.events
                found[t.day, t.outcome, "bytes"] += t.bytes
            by_label = Counter(
                {t.value: t.events for t in await ledger.label_totals(connection, *span)}
            )
        assert (found, by_label) == (usage, labels)

        # All of it: flushes that outrun the folds leave more than the API's largest page.
        logged = Counter()
        for r in (await self.log(organization, limit=10**6)).entries:
            assert r.successes + r.failures == r.count
            logged.update(count=r.count, failures=r.failures, bytes=r.bytes, cost=Decimal(r.cost))
            logged.update(accepted=r.events, rejected=r.rejected_events, dropped=r.dropped_events)
        assert logged == requests
