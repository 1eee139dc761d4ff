"""What a plugin's author is told, and when."""

import re

import pytest

from tidegate.hooks.discovery import check_sections, discover
from tidegate.hooks.survey import survey
from tidegate.settings.schema import Settings
from tidegate.testing import PluginError, Sandbox, sample

HOOK = "@hookimpl\ndef before_ingest(batch, settings):\n    "
SETTINGS = "class Settings(msgspec.Struct):\n    most: int = 1\n    size: Size | None = None\n"
POLICY = "class P:\n    @hookimpl\n    def before_ingest(self, batch): ...\n"
DECORATED = """import functools
def timed(f):
    @functools.wraps(f)
    def wrapper(*args): return f(*args)
    return wrapper
@hookimpl
@timed
def before_ingest(batch, gateway): gateway.quotas(batch)
"""


@pytest.fixture
def load(tmp_path):
    def load(source, **table):
        head = "import msgspec; from tidegate import *\n"
        (tmp_path / "p.py").write_text(head + source)
        return Sandbox(tmp_path / "p.py", settings={"p": table})

    return load


@pytest.mark.parametrize(
    ("source", "error"),
    [
        ("x = (", "p.py:2: SyntaxError"),
        ("raise KeyboardInterrupt", "p.py:2: KeyboardInterrupt"),
        ("import json\njson.loads('')", "p.py:3: json.decoder.JSONDecodeError: Expecting"),
        ("def before_ingest(): ...", "p.py:2: before_ingest needs the @hookimpl decorator"),
        (
            "@hookimpl\ndef start_up(): ...",
            "p.py:2: there is no hook start_up; did you mean startup",
        ),
        ("@hookimpl\ndef afterIngest(outcom): ...", "no argument outcom; did you mean outcome?"),
        ("@hookimpl\ndef before_ingest(outcome): ...", "before_ingest has no argument outcome"),
        (HOOK + "yield", "p.py:2: before_ingest must not yield"),
        (HOOK + "raise Rejcet('a', 'b')", "p.py:4: Rejcet is not defined; did you mean Reject?"),
        (HOOK + "check()\ndef check():\n    re.compile('')", "p.py:6: re is not defined"),
        (
            HOOK + "batch.eventCount",
            "p.py:4: batch has no attribute eventCount; did you mean event_",
        ),
        (HOOK + "batch.keep(lambda record: record.levle)", "record has no attribute levle; did"),
        (HOOK + "for r in batch.records: r.mesage = ''", "r has no attribute mesage; did"),
        (HOOK + "batch.started = 1", "p.py:4: batch.started cannot be set"),
        (POLICY, "p.py:3: a file's hooks must be at its top level: policy = P(); before_ingest"),
        (DECORATED.replace("@functools.wraps(f)", ""), "hides the arguments of before_ingest"),
        (SETTINGS + HOOK + "settings.mosst", "settings has no attribute mosst; did you mean most?"),
        ("class Settings: ...\n" + HOOK + "pass", "must be a msgspec.Struct or a dataclass"),
        (SETTINGS.replace("most", "mode") + HOOK + "pass", "Settings.mode is a name that the"),
        ("x = 1", "p has no @hookimpl functions"),
    ],
)
def test_a_mistake_is_named_with_its_place(load, source, error):
    with pytest.raises(PluginError, match=re.escape(error)):
        load(source)


@pytest.mark.parametrize(
    "source",
    [
        HOOK + "client\n@hookimpl\ndef startup():\n    global client\n    client = 1",
        HOOK + "pass\ndef unused():\n    elsewhere()",
        HOOK + "try: unicode\n    except NameError: pass",
        HOOK + "for record in [{}]: record.items()",
        "try: import absent\nexcept ImportError: pass\n" + HOOK + "if settings: absent.go()",
        "try: from absent import *\nexcept ImportError: pass\n" + HOOK + "if settings: go()",
        "import sys\n" + HOOK + "sys.modules[__name__].late = 1; late",
        "import sys\n" + HOOK + "if sys.platform == 'win32': WindowsError",
        "import logging\n" + HOOK + "record = logging.makeLogRecord({}); record.levelno",
        "class Own: record = 1\n" + HOOK + "for batch in [Own()]: batch.record = 2",
        HOOK + "if hasattr(batch, 'event_counts'): batch.event_counts",
        POLICY + "before_ingest = P().before_ingest",
        DECORATED,
        "@hookimpl\ndef before_ingest(batch, gateway, /): gateway.quotas(batch)",
        "@hookimpl\ndef before_ingest(*, settings, batch, extra=1):\n    assert batch.event_count",
    ],
)
def test_sound_code_is_not_taken_for_a_typo(load, source):
    assert load(source).send(sample(["x"])).outcome.accepted == 1


@pytest.mark.parametrize(
    ("table", "error"),
    [
        ({"mots": 1}, "plugins.p.mots: no such setting; did you mean most?"),
        ({"most": "many"}, "plugins.p.most: expected int, got str"),
        ({"size": "big"}, "plugins.p.size: expected an amount such as 500MB"),
        ({"mode": "dry"}, "plugins.p.mode: expected one of 'enforce', 'shadow'"),
    ],
)
def test_settings_are_checked_against_the_struct(load, table, error):
    with pytest.raises(PluginError, match=re.escape(error)):
        load(SETTINGS + HOOK + "pass", **table)


def test_a_setting_that_toml_cannot_give_is_explained(load):
    with pytest.raises(PluginError, match="a type that TOML cannot give"):
        load(SETTINGS.replace("int", "complex") + HOOK + "pass", most="1j")


def test_an_empty_file_cannot_turn_a_bundled_policy_off(tmp_path):
    (tmp_path / "redact.py").touch()
    found = survey(Settings(plugins_dir=str(tmp_path), plugins={"redact": {}}))
    assert [p.name for p in found if "would hide redact" in (p.error or "")] == ["redact"]


def test_a_hook_under_both_its_names_runs_once(load):
    source = "@hookimpl\ndef before_ingest(batch, gateway): gateway.meter(batch, 'calls')\n"
    result = load(source + "beforeIngest = before_ingest").send(sample(["x"]))
    assert result.meters == {"calls": 1}


def test_a_section_may_wait_for_its_file_but_not_be_misspelt_or_invalid():
    def check(**plugins):
        settings = Settings(plugins=plugins)
        check_sections(settings, discover(settings))

    check(later={"anything": 1})
    with pytest.raises(PluginError, match="did you mean redact"):
        check(redcat={})
    with pytest.raises(PluginError, match=r"plugins\.later\.timeout_ms"):
        check(later={"timeout_ms": 0})
