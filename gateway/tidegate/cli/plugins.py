"""Commands to list plugins, start a new one, and try one on a sample."""

import keyword
import re
import sys
from pathlib import Path
from typing import Annotated, Final

from cyclopts import App, Parameter

from tidegate.cli.common import HERE, AsJson, Where
from tidegate.cli.output import print_json, print_table
from tidegate.errors import OperatorError

app = App(name="plugins", help="List plugins, start a new one, or try one on a sample.")

_POLICY: Final = '''"""Drops debug logs, and refuses batches that are too large."""

import msgspec

from tidegate import Batch, Reject, hookimpl


class Settings(msgspec.Struct):
    """Set under [plugins.NAME]."""

    max_events: int = 5_000


@hookimpl
def before_ingest(batch: Batch, settings: Settings) -> None:
    if batch.event_count > settings.max_events:
        message = f"Send at most {settings.max_events:,} events a batch."
        raise Reject("policy.batch_too_large", message, status=413)
    batch.keep(lambda record: record.level != "debug")
'''
_TEST: Final = """from pathlib import Path

from tidegate.testing import Sandbox, sample

POLICY = Path(__file__).with_name("NAME.py")


def test_debug_logs_are_dropped():
    logs = [{"level": "debug", "message": "noise"}, {"level": "error", "message": "disk full"}]
    result = Sandbox(POLICY).send(sample(logs, protocol="otlp"))
    assert [record.message for record in result.records] == ["disk full"]
    assert result.outcome.dropped == 1


def test_a_large_batch_is_refused():
    sandbox = Sandbox(POLICY, settings={"NAME": {"max_events": 2}})
    result = sandbox.send(sample(["one", "two", "three"]))
    assert (result.outcome.status, result.outcome.code) == (413, "policy.batch_too_large")
"""


@app.command(name="list")
def list_plugins(
    *, plugins_dir: str | None = None, as_json: AsJson = False, where: Where = HERE
) -> None:
    """Load the plugins as a start would, without starting them, and list them in order.

    Parameters
    ----------
    plugins_dir
        A folder of policy files.
    """
    # Imported here, so that the other commands start without loading the server.
    from tidegate.hooks.survey import survey

    found = survey(where.settings(plugins_dir=plugins_dir))
    if as_json:
        print_json({"plugins": found})
    else:
        rows = ((p.name, p.state, ", ".join(p.hooks), p.source) for p in found)
        print_table(("Name", "State", "Hooks", "Source"), rows)
    if errors := [plugin.error for plugin in found if plugin.error]:
        raise OperatorError("\n".join(errors))


@app.command(name="new")
def new_plugin(name: str, /, *, plugins_dir: Path = Path()) -> None:
    """Write a policy and its test.

    Parameters
    ----------
    name
        Lower-case letters, digits and underscores.
    plugins_dir
        Where to write them. In a gateway's plugins folder, the policy is in force at once.
    """
    from tidegate.hooks import sources

    name = name.removesuffix(".py")
    policy, test = plugins_dir / f"{name}.py", plugins_dir / f"test_{name}.py"
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,63}", name) or keyword.iskeyword(name):
        raise OperatorError(f"{name!r} is not a name: use lower-case letters, digits and '_'")
    if sources.is_passed_over(policy):
        raise OperatorError(f"{policy.name} would be taken for a test, and never loaded")
    if name in {source.name for source in sources.installed()}:
        raise OperatorError(f"the name {name} is taken by an installed plugin")
    if name in sys.stdlib_module_names:
        raise OperatorError(f"{policy.name} would hide Python's own {name} module from its test")
    for path in (policy, test, plugins_dir / name):
        if path.exists():
            raise OperatorError(f"{path} exists already")
    try:
        plugins_dir.mkdir(parents=True, exist_ok=True)
        policy.write_text(_POLICY.replace("NAME", name))
        test.write_text(_TEST.replace("NAME", name))
    except OSError as error:
        raise OperatorError(f"cannot write {error.filename}: {error.strerror}") from None
    print(f"Wrote {policy} and {test}. Run the test with: pytest {test}")


@app.command(name="try")
def try_plugin(
    plugin: str,
    sample: Annotated[Path, Parameter(allow_leading_hyphen=True)],
    /,
    *,
    path: str | None = None,
    content_type: str | None = None,
    organization: str = "acme",
    project: str = "main",
    as_json: AsJson = False,
    where: Where = HERE,
) -> None:
    """Show what a plugin would keep, change or refuse, and what that costs. It runs five times.

    Parameters
    ----------
    plugin
        A file, a package, or a plugin's name. Its settings come from --config.
    sample
        A request's body, or - for standard input.
    path
        Where the body would be sent, such as /v1/traces. JSON is recognised without it.
    content_type
        Default: application/json or application/x-protobuf, by the body.
    organization
        Whose batch it is.
    project
        The organization's project.
    """
    from tidegate.testing import trial

    try:
        body = sys.stdin.buffer.read() if str(sample) == "-" else sample.read_bytes()
    except OSError as error:
        raise OperatorError(f"cannot read {sample}: {error.strerror}") from None
    request = trial.recognise(body, path, content_type)
    report = trial.run(plugin, request, where.settings(), organization, project)
    if as_json:
        print_json(report)
    else:
        text, encoding = "\n".join(trial.describe(report)), sys.stdout.encoding
        print(text.encode(encoding, "backslashreplace").decode(encoding))
    if report.errors:
        raise OperatorError("\n".join(report.errors))
