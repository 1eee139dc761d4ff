"""A command imports only what it needs, and the help still knows them all."""

import subprocess
import sys

import pytest

from tidegate.cli import app, main


def test_the_help_has_a_summary_of_every_command(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["tidegate", "--help"])
    monkeypatch.setenv("COLUMNS", "300")
    with pytest.raises(SystemExit):
        main()
    printed = capsys.readouterr().out
    for command in app.resolved_commands().values():
        assert command.help.splitlines()[0] in printed


def test_serve_starts_its_workers_before_it_imports_the_other_commands_or_the_admin_port():
    script = (
        "import sys, tidegate.node.supervisor; from tidegate.cli import app;"
        "app['serve']; print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "tidegate.cli.serve" in loaded
    assert not loaded & {"tidegate.cli.tenants", "aiohttp", "rich", "jinja2", "grpc"}
