"""`tidegate plugins`."""

import gzip
import json
import runpy

import pytest

from tests.harness.node import tidegate
from tests.plugins.formats import formats
from tidegate.cli import plugins
from tidegate.errors import OperatorError
from tidegate.settings.schema import Settings
from tidegate.testing import sample, trial

LOGS = [{"level": "debug", "message": "noisë\x1b[2J"}, {"message": "to a@example.com"}]


def test_a_new_policy_passes_its_tests_is_listed_and_can_be_tried(tmp_path):
    assert tidegate("plugins", "new", "mine", cwd=tmp_path).returncode == 0
    tests = runpy.run_path(str(tmp_path / "test_mine.py"))
    assert len([test() for name, test in tests.items() if name.startswith("test_")]) == 2

    tried = tidegate(
        "plugins",
        "try",
        "mine.py",
        "-",
        cwd=tmp_path,
        input=json.dumps(LOGS),
        env={"PYTHONIOENCODING": "ascii"},
    )
    assert tried.stdout.splitlines()[:-1] == [
        "Read 2 events: json logs.",
        r"dropped  #1 debug nois\xeb\x1b[2J",
        "Kept 1 (0 changed), dropped 1.",
        "Dropped as policy.mine: 1",
    ]

    (tmp_path / "bad.py").write_text("def (")
    (tmp_path / "t.toml").write_text(
        'plugins_dir = "."\n[plugins.redact]\nmode = "shadow"\n[plugins.shed]\n[plugins.enrich]\n'
        "[plugins.allow_list]\nother_keys = []\n[[plugins.drop.rules]]\nkeep_percent = 1\n"
        "[[plugins.rate_limit.limits]]\nevents_per_second = 1\n"
    )
    listed = tidegate("plugins", "list", "--json", "--config", tmp_path / "t.toml")
    states = {p["name"]: p["state"] for p in json.loads(listed.stdout)["plugins"]}
    order = "allow_list rate_limit mine drop shed enrich redact quota metering audit bad"
    assert (" ".join(states), states["redact"], states["bad"]) == (order, "shadow", "broken")
    assert (listed.returncode, "bad.py:1: SyntaxError" in listed.stderr) == (1, True)


@pytest.mark.parametrize("name", ["../up", "test_it", "redact", "json", "there"])
def test_a_name_that_would_not_work_is_refused(tmp_path, name):
    (tmp_path / "there.py").write_text("mine")
    with pytest.raises(OperatorError):
        plugins.new_plugin(name, plugins_dir=tmp_path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("there.py", "mine")]


@formats("logs")
def test_try_shows_each_change(form):
    request = sample(LOGS, *form)
    named = form[2] == "protobuf" or form[0] in ("datadog", "logzio")
    request = trial.recognise(request.body, request.path if named else None, None)
    report = trial.run("redact", request, Settings(), "acme", "main")
    assert (report.protocol, [r.fate for r in report.records]) == (form[0], ["kept", "changed"])
    assert report.records[1].changes == {"message": ('"to a@example.com"', '"to [REDACTED]"')}


def test_try_shows_a_refusal_and_explains_a_sample_that_it_cannot_read():
    settings = Settings(plugins={"allow_list": {"other_keys": [], "mode": "shadow"}})
    request = trial.recognise(gzip.compress(json.dumps(LOGS).encode("utf-16")), None, None)
    report = trial.run("allow_list", request, settings, "acme", "main")
    assert "Refused with 403 policy.address_not_allowed" in "".join(trial.describe(report))
    with pytest.raises(OperatorError, match="line 1, column 2"):
        trial.recognise(b"{oops", None, None)
    with pytest.raises(OperatorError, match="cannot be read"):
        trial.run("redact", trial.recognise(b"\xff\xff", "/v1/logs", None), settings, "a", "b")
