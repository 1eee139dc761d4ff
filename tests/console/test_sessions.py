"""Signing in, staying in, and what a form must show to be taken."""

import ssl

import pytest
from aiohttp import TCPConnector

from tests.console.reader import Reader
from tests.harness.authority import Authority
from tests.harness.node import TOKEN
from tidegate import keys
from tidegate.console.door import Attempts
from tidegate.control import audit_log, tenants, tokens
from tidegate.control.audit_log import AuditQuery
from tidegate_storage.database import Database

KEYS = "/console/organizations/acme/keys"


async def actions(plane):
    found = await audit_log.search(plane, AuditQuery(category="user_management"))
    return {entry.action for entry in found.entries}


def cookie_of(reader):
    return next(c.value for c in reader.client.session.cookie_jar if c.key == "tidegate_session")


async def test_a_session_works_on_any_node_until_it_signs_out(
    visitor, serve, aiohttp_client, plane
):
    reader = await visitor()
    assert (await reader.open("/")).url.path == "/console/sign-in"
    assert (await reader.submit(f"{KEYS}?a=b", "sign-in", {"token": TOKEN})).url.path_qs == (
        f"{KEYS}?a=b"
    )
    cookie = cookie_of(reader)
    other = Reader(await aiohttp_client(await serve(), cookies={"tidegate_session": cookie}))
    page = await other.open(KEYS)
    assert page.url.path == KEYS

    assert (await reader.client.post("/console/sign-out")).status == 403
    await reader.client.post("/console/sign-out", data=page.forms[""])
    assert (await other.open(KEYS)).url.path == "/console/sign-in"
    assert await actions(plane) == {"auth.login_succeeded", "auth.session_revoked"}


async def test_the_cookie_is_guarded_and_its_row_gives_nothing_away(visitor, database):
    reader = await visitor()
    plain = (await reader.sign_in(TOKEN, allow_redirects=False)).headers["Set-Cookie"]
    assert ("HttpOnly" in plain, "SameSite=Lax" in plain, "Secure" in plain) == (True, True, False)
    async with database.connection() as connection:
        row = await connection.fetchval("SELECT s::text FROM console_sessions s")
    cookie = cookie_of(reader)
    for secret in (cookie, cookie.encode().hex(), keys.digest(TOKEN).hex()):
        assert secret not in row

    proxied = {"headers": {"X-Forwarded-Proto": "https"}, "allow_redirects": False}
    assert "Secure" in (await (await visitor()).sign_in(TOKEN, **proxied)).headers["Set-Cookie"]


async def test_the_cookie_is_secure_under_tls(serve, aiohttp_client):
    authority = Authority()
    theirs, ours = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.issue_cert("127.0.0.1").configure_cert(theirs)
    authority.configure_trust(ours)
    reader = Reader(await aiohttp_client(await serve(ssl=theirs), connector=TCPConnector(ssl=ours)))
    assert (await reader.sign_in(TOKEN)).url.path == "/console"
    secure = {cookie.key: cookie["secure"] for cookie in reader.client.session.cookie_jar}
    assert secure == {"tidegate_visitor": True, "tidegate_session": True}


async def test_a_session_ends_with_its_token_its_time_or_its_place(
    visitor, plane, database, monkeypatch
):
    async def is_in(reader):
        return (await reader.open(KEYS)).url.path == KEYS

    admin = await visitor("admin")
    assert await is_in(admin)
    await tokens.revoke(plane, admin.token.id)
    assert not await is_in(admin)

    monkeypatch.setattr("tidegate.control.sessions._MOST_PER_TOKEN", 2)
    readers = [await visitor("operator") for _ in range(3)]
    assert [await is_in(reader) for reader in readers] == [False, True, True]

    async with database.connection() as connection:
        await connection.execute("UPDATE console_sessions SET expires_at = '2020-01-01'")
        assert not await is_in(readers[2])
        await visitor("operator")
        assert await connection.fetchval("SELECT count(*) FROM console_sessions") == 1


async def test_failed_sign_ins_are_audited_and_then_held_off(visitor, plane, monkeypatch):
    monkeypatch.setattr(Attempts, "SECONDS_EACH", 3600)
    reader = await visitor()
    for _ in range(Attempts.BURST):
        page = await reader.sign_in("tga_wrong")
        assert (page.status, list(page.errors)) == (403, ["token"])
    assert "tga_wrong" not in page.html
    page = await reader.sign_in(TOKEN)
    assert (page.status, int(page.headers["Retry-After"]) > 0) == (429, True)
    assert await actions(plane) == {"auth.login_failed"}


def test_attempts_come_back_with_time_and_are_kept_for_few_addresses(monkeypatch):
    clock = [0.0]
    attempts = Attempts(lambda: clock[0])
    assert [attempts.take(f"2001:db8::{n}") for n in range(11)] == [0] * 10 + [6]
    assert attempts.take("192.0.2.1") == 0
    clock[0] = 6
    assert [attempts.take("2001:db8::1") for _ in range(2)] == [0, 6]
    attempts.give_back("2001:db8::1")
    assert attempts.take("2001:db8::1") == 0

    monkeypatch.setattr(Attempts, "MOST_ADDRESSES", 2)
    attempts.take("192.0.2.2")
    attempts.take("192.0.2.3")
    assert attempts.take("2001:db8::1") == 0


async def test_sign_in_leads_only_to_the_console(operator):
    for wanted in ("//a.test", "https://a.test", "/console/../x", "/console\n", "/\\a.test"):
        options = {"params": {"next": wanted}, "allow_redirects": False}
        assert (await operator.open("/console/sign-in", **options)).headers[
            "Location"
        ] == "/console"


async def test_a_form_from_elsewhere_changes_nothing(visitor, operator, plane):
    foreign = (await (await visitor("admin")).open(KEYS)).forms["create-project"]["csrf"]
    for typed, headers in (
        ({"csrf": None}, {}),
        ({"csrf": "é"}, {}),
        ({"csrf": foreign}, {}),
        ({}, {"Sec-Fetch-Site": "same-site"}),
    ):
        sent = await operator.submit(KEYS, "create-project", typed | {"id": "x"}, headers=headers)
        assert sent.status == 403
    assert len((await tenants.projects(plane, "acme")).projects) == 1

    stranger = await visitor()
    page = await stranger.submit("/console/sign-in", "sign-in", {"token": TOKEN, "csrf": foreign})
    assert (page.status, page.url.path) == (403, "/console/sign-in")


@pytest.mark.parametrize("path", ["/console", "/console/sign-in"])
async def test_a_page_says_that_the_database_is_away(operator, plane, tmp_path, path):
    present = plane.database
    async with Database(f"postgresql:///gone?host={tmp_path}") as plane.database:
        page = await operator.open(path)
    assert (page.status, "The database is away" in page.text) == (503, True)
    assert str(tmp_path) not in page.html
    plane.database = present
    assert (await operator.open(path)).url.path == "/console"
