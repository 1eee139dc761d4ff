"""The commands, run in this process beside a real gateway."""

import io
import json

import pytest

from tests.harness.node import EVENT_CAP, Tenant, tidegate
from tidegate.cli import main
from tidegate.quantities import format_bytes, parse_quantity


@pytest.fixture
def cli(node, capsys, monkeypatch):
    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["tidegate", *map(str, (*arguments, *node.where))])
        with pytest.raises(SystemExit) as exit:
            main()
        printed = capsys.readouterr().out
        return exit.value.code or (json.loads(printed) if "--json" in arguments else printed)

    return run


def test_a_tenant_is_set_up_capped_and_reported_on_from_the_command_line(node, cli, monkeypatch):
    assert cli("orgs", "create", "shop", "--name", "[bold]Shop") == "Created organization shop.\n"
    assert "[bold]Shop" in cli("organizations", "list")
    cli("projects", "create", "shop", "web")
    assert [p["id"] for p in cli("projects", "list", "shop", "--json")["projects"]] == ["web"]
    made = cli("keys", "create", "shop", "web", "--json")
    monkeypatch.setattr("sys.stdin", io.StringIO("imported-key\r\n"))
    assert cli("keys", "create", "shop", "web", "--key", "-") == "imported-key\n"
    tenant = Tenant(node, "shop", "web", made["id"], made["key"])

    assert "50 GB" in cli("limits", "set", "shop", "ingestion.max_bytes_monthly", "50GB")
    (use,) = cli("limits", "set", "shop", EVENT_CAP, "0.002k", "--project", "web", "--json")[
        "capabilities"
    ]
    assert (use["limit"], use["state"]) == (2, "ok")
    records = [{"service": "\x1b[2Jweb", "message": "m"}] * 2
    assert [tenant.send(records).status_code for _ in range(2)] == [200, 429]
    top_up = cli("limits", "top-up", "shop", EVENT_CAP, "1", "--project", "web", "--json")
    assert tenant.send(headers={"X-API-Key": "imported-key"}).ok
    cli("limits", "revoke-top-up", top_up["id"])
    tenant.assert_metered(3)

    assert cli("usage", "shop", "--json") == tenant.get("usage")
    assert ["web", "logs.ingested.events", "3"] in map(
        str.split, cli("usage", "shop", "--by", "project").splitlines()
    )
    assert r"\x1b[2Jweb" in cli("usage", "show", "shop", "--by", "service")
    assert f"capability.{EVENT_CAP}.exceeded" in cli("usage", "shop", "--by", "reason")
    assert "blocked" in cli("limits", "show", "shop", "--project", "web")
    cli("limits", "set", "shop", EVENT_CAP, "unlimited", "--project", "web")
    assert tenant.send(100).ok

    cli("keys", "revoke", made["id"])
    assert tenant.send().status_code == 401
    (revoked,) = cli("audit", "list", "shop", "--action", "apikey.revoked", "--json")["entries"]
    assert revoked["actor_id"].startswith("cli:")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (("limits", "set", "default", EVENT_CAP, "5GB"), "'5GB' is a size in bytes"),
        (("limits", "set", "default", EVENT_CAP, "-1"), "expected an amount such as"),
        (("limits", "set", "default", "max_events", "1"), "Unknown capability"),
        (("limits", "set", "default", "telemetry.max_bytes_monthly", "9999PB"), "limitValue"),
        (("projects", "create", "nobody", "web"), "no organization 'nobody'"),
        (("orgs", "create", "a b"), "id: Expected 1 to 64 letters"),
        (("usage", "--from", "soon"), "from: Expected a time"),
    ],
)
def test_a_mistake_is_one_line_that_names_it(cli, arguments, complaint):
    assert complaint in cli(*arguments)


def test_no_admin_token_is_made_for_a_mistyped_data_folder(tmp_path):
    run = tidegate("tokens", "rotate", "--data-dir", "typo", cwd=tmp_path)
    assert (run.returncode, run.stdout, "there is no database" in run.stderr) == (1, "", True)
    assert list(tmp_path.iterdir()) == []


def test_a_command_in_the_wrong_folder_does_not_make_a_new_database(tmp_path):
    run = tidegate("orgs", "list", cwd=tmp_path)
    assert (run.returncode, "there is no data folder" in run.stderr) == (1, True)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("text", "amount"),
    [
        ("0", 0),
        ("50GB", 50 * 10**9),
        (" 1.5 tb ", 15 * 10**11),
        ("64MiB", 64 << 20),
        ("10M", 10**7),
        ("1,500,000", 1_500_000),
        ("9007199254740993", 2**53 + 1),
    ],
)
def test_amounts_are_read_as_people_write_them(text, amount):
    assert parse_quantity(text, in_bytes=True) == amount


@pytest.mark.parametrize("text", ["", "GB", "1,5GB", "0,500", "1.5", "1e9", "5 gigs", "1.000"])
def test_an_unclear_amount_is_refused(text):
    with pytest.raises(ValueError, match="expected"):
        parse_quantity(text, in_bytes=True)


def test_sizes_are_shown_in_powers_of_a_thousand():
    shown = [format_bytes(n) for n in (999, 1000, 1_234_567, 50 * 10**9)]
    assert shown == ["999 B", "1 kB", "1.23 MB", "50 GB"]


def test_a_fraction_is_not_rounded_to_a_whole_number(cli, tenant):
    assert cli("orgs", "retention", tenant.organization, "--days", "1.5") != 0
    kept = cli("orgs", "retention", tenant.organization, "--audit-days", "30", "--json")
    assert kept == {"retentionDays": 90, "auditRetentionDays": 30}
