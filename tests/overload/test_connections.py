"""The ingest port builds on private parts of aiohttp, which any release may change."""

import ast
import inspect

from aiohttp import web

from tidegate.ingest import connections, request_loop
from tidegate.settings.schema import Ingest
from tidegate.stats import Stats


async def test_aiohttp_has_every_private_attribute_that_the_port_uses():
    nodes = list(ast.walk(ast.parse("".join(map(inspect.getsource, (connections, request_loop))))))
    used = {n.attr for n in nodes if isinstance(n, ast.Attribute) and n.attr.startswith("_")}
    port = connections.Port(None, Ingest(), Stats())
    ours = {*vars(connections.Connection), *vars(connections.Port), *vars(port)}
    borrowed = used - ours - vars(request_loop.RequestLoop).keys()
    # Setting one that aiohttp no longer reads would lift a limit in silence.
    assert {"_max_msg_queue_size", "_msg_queue_resume_size", "_waiter"} <= borrowed
    plain = web.RequestHandler(port, loop=port._loop)
    assert [name for name in sorted(borrowed) if not hasattr(plain, name)] == []
