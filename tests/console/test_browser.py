"""The console in Chromium, on a real gateway."""

import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.harness import payloads
from tests.harness.node import EVENT_CAP, TOKEN, http
from tests.harness.postgres import sql
from tests.harness.waiting import eventually

# Or Chromium calls its maker's hosts at every start.
QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
PATIENCE_MS = 60_000
BEHIND = "SELECT w.id FROM workers w, installation i WHERE w.revision < i.revision"


@pytest.fixture
def in_browser():
    """Runs a function of a page. In a thread, as Playwright keeps an event loop of its own."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None and os.environ.get("CI") == "true":
        pytest.fail("CI runs the browser tests, and there is no chromium on PATH")
    if chromium is None:
        pytest.skip("The browser tests need chromium on PATH: apt-get install chromium")

    def drive(journey):
        expect.set_options(timeout=PATIENCE_MS)
        with sync_playwright() as playwright:
            page = playwright.chromium.launch(executable_path=chromium, args=QUIET).new_page()
            page.set_default_timeout(PATIENCE_MS)
            faults = []
            page.on("pageerror", lambda error: faults.append(str(error)))
            page.on("console", lambda m: "Content Security" in m.text and faults.append(m.text))
            journey(page)
        assert faults == []

    with ThreadPoolExecutor(1) as thread:
        yield lambda journey: thread.submit(drive, journey).result()


def test_from_a_new_key_to_a_cap_and_back(node, tenant, in_browser):
    def journey(page):
        def go(name):
            page.get_by_role("link", name=name, exact=True).click()
            expect(page.get_by_role("heading", level=1)).to_have_text(name)

        def send(events):
            # A change waits only a second for the workers.
            eventually(lambda: not sql(node.database_url, BEHIND))
            logs = {"logs": payloads.records(events)}
            url, headers = f"{node.url}/api/v1/ingest", {"X-API-Key": key}
            return http.post(url, json=logs, headers=headers, timeout=60).status_code

        def set_cap(text):
            go("Entitlements")
            page.get_by_label("Log events per month", exact=True).fill(text)
            page.get_by_role("button", name="Save entitlements").click()
            expect(page.get_by_text("Entitlements saved")).to_be_visible()

        def export():
            with page.expect_download() as download:
                page.get_by_role("link", name="Export CSV").click()
            return download.value.path().read_text()

        page.goto(node.admin_url)
        page.get_by_label("Token").fill(TOKEN)
        page.keyboard.press("Enter")
        page.get_by_label("Search organizations").fill(tenant.organization)
        page.keyboard.press("Enter")
        page.wait_for_url(re.compile("search="))
        page.locator("#organizations").get_by_role("link", name=tenant.organization).click()

        go("Projects and keys")
        page.get_by_label("Key name").fill("journey")
        page.get_by_role("button", name="Create key").click()
        key = page.locator("#secret").inner_text()
        expect(page.get_by_label("the snippet for curl").first).to_contain_text(node.url)
        page.wait_for_load_state()
        page.reload()
        expect(page.get_by_role("button", name="Revoke journey")).to_have_count(1)
        expect(page.locator("#secret")).to_have_count(0)

        assert send(5) == 200
        tenant.assert_metered(5)
        set_cap("10")
        go("Usage")
        bar = page.locator(f'[data-capability="{EVENT_CAP}"]')
        expect(bar.locator("progress")).to_have_class("green")
        page.get_by_label("From").fill("2026-01-01")
        # The page is not reloaded: it refreshes, and leaves the field as it is.
        assert (send(5), send(11)) == (200, 429)
        expect(bar.locator("progress")).to_have_class("red")
        expect(bar).to_contain_text("Blocked")
        expect(page.get_by_label("From")).to_be_focused()
        expect(page.get_by_label("From")).to_have_value("2026-01-01")

        share = page.locator(".ranking progress").first
        assert share.evaluate("bar => getComputedStyle(bar).paddingLeft") == "0px"

        page.locator(".column").first.focus()
        page.keyboard.press("ArrowRight")
        expect(page.locator(".column").nth(1).locator(".tip")).to_be_visible()

        # The accepted batch alone makes the bar red, and this page does not refresh.
        eventually(lambda: bool(tenant.audit(action="ingest.refused")))
        go("Audit")
        page.get_by_label("Outcome").select_option("failure")
        page.get_by_role("button", name="Filter").click()
        page.wait_for_url(re.compile("outcome=failure"))
        page.locator("summary", has_text="ingest.refused").click()
        expect(page.locator("details[open]")).to_contain_text(f"capability.{EVENT_CAP}.exceeded")
        assert "ingest.refused" in export()

        set_cap("")
        assert send(7) == 200
        tenant.assert_metered(17)
        go("Usage")
        expect(bar).to_contain_text("Unlimited")
        assert sum(map(int, re.findall(r",accepted,,\d+,(\d+),", export()))) == 17

        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.get_by_role("button", name="Sign out").click()
        expect(page.get_by_role("heading", name="Sign in")).to_be_visible()

    in_browser(journey)
