"""Gateways with a spool."""

import json

from aiohttp import web

from tests.harness.backend import TENANT_HEADER

SECRET = "backend-secret-0123"


def spooling(new_node, backend, terms='spool_size = "1MB"', plugin="", **options):
    config = f"""
routes = [{{ query = {{ token = "{SECRET}" }} }}]
[upstreams.default]
url = "{backend.url}"
headers = {{ {TENANT_HEADER} = "{{organization}}", Authorization = "Bearer {SECRET}" }}
{terms}
"""
    node = new_node(backend=None, config=config, **options)
    node.backend = backend
    if plugin:
        (node.plugins_dir / "plugin.py").write_text(plugin)
    return node.start()


def with_workers(node, count):
    node.command[node.command.index("--workers") + 1] = str(count)
    return node


def answer(tenant, status, body=b""):
    """From now on. Gives the list of the requests that get this answer."""
    answered = []

    def respond(received, _):
        answered.append(received)
        return web.Response(status=status, body=body)

    tenant.backend_answers(respond)
    return answered


def spool_command(node, *arguments):
    done = node.cli("spool", *arguments)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout) if "--json" in arguments else done.stdout


def segments(node):
    return sorted(node.data_dir.glob("spool/default/[0-9]*.sqlite"))
