"""The spool under load, kills and a failing disk. Run with -s to see the figures."""

import asyncio
import gzip
import random
import signal
import time

import psutil
import pytest
from aiohttp import web

from tests.harness.backend import Backend
from tests.harness.flood import Flood, tags_in
from tests.harness.node import BYTES, EVENTS
from tests.harness.waiting import eventually, settles_on
from tests.spool.rig import answer, segments, spool_command, spooling, with_workers

pytestmark = pytest.mark.soak

ROOMY = 'spool_size = "1GiB"'


def test_kills_under_load_lose_no_acknowledged_batch(new_node, backend):
    node, chance = spooling(new_node, backend, 'spool_size = "50MB"', workers=2), random.Random(1)
    tenants, taken = [node.tenant() for _ in range(3)], []
    taken += [answer(tenant, 200) for tenant in tenants]
    with Flood(tenants, [node], pause=0.01) as flood:
        for number in range(20):
            taken += [answer(t, 200) for t in tenants] if number % 3 == 2 else []
            flood.until(200, chance.randint(20, 200))
            if number % 4 == 3:
                node.kill()
                with_workers(node, chance.randint(1, 3)).start()
            elif workers := node.workers():
                chance.choice(workers).kill()
            for tenant in tenants:
                answer(tenant, 503)
            flood.until(200, chance.randint(20, 200))
    taken += [answer(tenant, 200) for tenant in tenants]
    settles_on(lambda: segments(node), [], 120)
    arrived = {tag for requests in taken for tag in tags_in(requests)}
    print(len(flood.acknowledged), "events acknowledged")
    assert set(flood.acknowledged) <= arrived

    def metered_once():
        metered = sum(tenant.usage()[EVENTS] for tenant in tenants)
        assert len(flood.acknowledged) <= metered <= len(arrived)

    eventually(metered_once)


def test_kills_among_refusals_refund_each_batch_once(new_node, backend):
    node, chance = spooling(new_node, backend, ROOMY), random.Random(2)
    tenant = node.tenant()
    answer(tenant, 503)
    with Flood([tenant], [node], batches=1500) as flood:
        flood.wait()
    tenant.assert_metered(events := len(flood.acknowledged))
    refused, kills = answer(tenant, 400), 0
    while (goal := len(refused) + chance.randint(30, 100)) < 1400:
        eventually(lambda goal=goal: len(refused) > goal, 60)
        node.workers()[0].kill()
        kills += 1
    settles_on(lambda: segments(node), [], 240)
    print(kills, "kills")
    assert (tenant.usage().get(EVENTS, 0), tenant.usage().get(BYTES, 0)) == (0, 0)
    assert tenant.reasons() == {("rejected", "spool.refused"): events}
    assert len(spool_command(node, "list", "--json")["deadLetters"]) == 1500
    answer(tenant, 200)
    spool_command(node, "resend", "--all")
    settles_on(lambda: segments(node), [], 240)
    tenant.assert_metered(events)


def test_kills_while_spooling_refund_only_what_was_charged(new_node, backend):
    node, chance = spooling(new_node, backend, ROOMY), random.Random(3)
    tenant = node.tenant()
    assert tenant.send(1000).ok
    answer(tenant, 503)
    with Flood([tenant], [node], sizes=(1, 1)) as flood:
        for _ in range(10):
            flood.until(200, chance.randint(20, 60))
            eventually(lambda: len(node.workers()) == 1)
            node.workers()[0].kill()
        flood.until(200, 20)
    answer(tenant, 400)
    settles_on(lambda: segments(node), [], 240)
    dead = spool_command(node, "list", "--json")["deadLetters"]
    refunded = sum(letter["refunded"] for letter in dead)
    print(f"{len(flood.acknowledged)} acknowledged, {refunded} refunded, {len(dead)} stored")
    assert len(flood.acknowledged) <= refunded == tenant.reasons()["rejected", "spool.refused"]
    # Each kill can fall between one batch's charge and its receipt.
    eventually(lambda: 1000 <= tenant.usage()[EVENTS] <= 1010)
    print(tenant.usage()[EVENTS] - 1000, "charged and not refunded")


def test_a_tenant_that_outruns_single_deliveries_still_leaves_the_spool(new_node, backend):
    async def slowly(*_):
        await asyncio.sleep(0.05)
        return web.Response()

    node = spooling(new_node, backend, ROOMY)
    busy, small = node.tenant(), node.tenant()
    answer(busy, 503), answer(small, 503)
    with Flood([busy], [node], connections=32, pause=0.05) as flood:
        flood.until(200, 2000)
        assert small.send().ok
        busy.backend_answers(slowly)
        delivered, started = answer(small, 200), time.monotonic()
        eventually(lambda: len(delivered) == 1)
        assert node.metric("spool_batches") > 1000
        settles_on(lambda: node.metric("spool_batches"), 0, 240)
        print(f"caught up in {time.monotonic() - started:.0f} s")
    assert flood.statuses.keys() == {200}
    busy.assert_metered(len(flood.acknowledged))


def test_large_batches_a_failing_disk_a_reload_and_expiry(new_node, backend):
    gone = Backend()
    gone.stop()
    node = spooling(new_node, gone, ROOMY)
    tenant, (worker,) = node.tenant(), node.workers()
    body = b'{"message":"m"}'.ljust(50 << 20)
    assert tenant.post("/api/v1/ingest", body).ok
    assert tenant.post(
        "/api/v1/ingest", gzip.compress(body), headers={"Content-Encoding": "gzip"}
    ).ok
    worker.rlimit(psutil.RLIMIT_FSIZE, (1 << 20, psutil.RLIM_INFINITY))
    assert "cannot be written" in tenant.post("/api/v1/ingest", body).json()["error"]
    assert tenant.send().ok
    worker.rlimit(psutil.RLIMIT_FSIZE, (psutil.RLIM_INFINITY,) * 2)
    assert spool_command(node, "--json")["spools"][0]["batches"] == 3

    config, node.backend = node.folder / "tidegate.toml", backend
    config.write_text(config.read_text().replace(gone.url, backend.url))
    node.process.send_signal(signal.SIGHUP)
    settles_on(lambda: len(tenant.received), 3, 60)
    assert tenant.received[0].body == gzip.decompress(tenant.received[1].body) == body
    tenant.received.clear()

    answer(tenant, 503)
    assert tenant.send(5).ok
    config.write_text(config.read_text() + "spool_max_age_ms = 1")
    node.process.send_signal(signal.SIGHUP)
    settles_on(lambda: tenant.reasons().get(("rejected", "spool.expired")), 5, 60)
    tenant.assert_metered(3)
    settles_on(lambda: node.metric("spool_dead_letters"), 1)
    assert "line 4" in spool_command(node, "show", "default/1")
    print(spool_command(node, "list"), spool_command(node))
    assert "no dead letter" in node.cli("spool", "resend", "default/9").stderr
