"""The reference pages hold everything in the gateway's tables, and point at things that exist."""

import re
from pathlib import Path

import pytest
from msgspec.structs import replace

from benchmarks import chart
from tidegate.admin.routes import every_route
from tidegate.audit import Action
from tidegate.cli import app
from tidegate.entitlements.capabilities import BUILT_IN
from tidegate.entitlements.quotas import METERS
from tidegate.reasons import Reason
from tidegate.settings.load import field_names, load, variables
from tidegate.settings.schema import Backend, Rule
from tidegate.stats import Series

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = ROOT / "config/tidegate.toml"


def route(method, path):
    organization = "/api/v1/admin/organizations/{organizationId}"
    path = path.replace(f"{organization}/projects/{{projectId}}", "PROJECT")
    return f"{method} {path.replace(organization, 'ORG').replace('{organizationId}', '{org}')}"


def metric(series):
    return series.metric.removeprefix("tidegate_") + ("_total" if series.kind == "counter" else "")


MANUAL = "".join(page.read_text() for page in PAGES)
NAMES = {
    "capabilities": [*BUILT_IN, *(meter.name for meter in METERS)],
    "actions": [action.label for action in Action],
    "routes": [route(r.method, r.path) for r in every_route()],
    "reasons": [reason.code for reason in Reason],
    "metrics": [metric(series) for series in Series],
    "routing": field_names(Backend) + field_names(Rule),
}


@pytest.mark.parametrize("table", NAMES)
def test_every_name_is_in_the_manual(table):
    assert NAMES[table]
    assert [name for name in NAMES[table] if f"`{name}`" not in MANUAL] == []


def test_every_command_is_listed():
    commands = [name for name in app if not name.startswith("-")]
    assert [c for c in commands if f"`tidegate {c}" not in MANUAL and f"`{c}`" not in MANUAL] == []


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text()
    assert [p.name for p in (ROOT / "docs").glob("*.md") if f"(docs/{p.name})" not in readme] == []


def test_the_example_config_has_every_setting_at_its_default():
    assert replace(load(EXAMPLE, {}, {}), config=None) == load(None, {}, {})
    written = re.findall(r"^(?:# )?(\w+) = ", EXAMPLE.read_text(), re.MULTILINE)
    assert {path[-1] for path in variables().values()} <= set(written)


def test_links_and_the_tests_that_pages_name_exist():
    tests = "".join(file.read_text() for file in (ROOT / "tests").rglob("test_*.py"))
    for page in PAGES:
        text = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
        for name in re.findall(r"`(test_\w+)`", text) if page.stem == "guarantees" else ():
            assert f"def {name}(" in tests, f"{page.name} names {name}"


def test_the_chart_shows_the_table_of_the_performance_page():
    assert chart.CHART.read_text(encoding="utf-8") == chart.draw(chart.PAGE.read_text())
