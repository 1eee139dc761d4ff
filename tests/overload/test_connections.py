"""The ingest port builds on private parts of aiohttp, which any release may change."""

import ast
import asyncio
import inspect
from unittest.mock import Mock

from aiohttp import web

from tidegate.ingest import connections, request_loop
from tidegate.ingest.listener import Listener
from tidegate.settings.schema import Ingest
from tidegate.stats import Stats


async def test_aiohttp_has_every_private_attribute_that_the_port_uses():
    nodes = list(ast.walk(ast.parse("".join(map(inspect.getsource, (connections, request_loop))))))
    used = {n.attr for n in nodes if isinstance(n, ast.Attribute) and n.attr.startswith("_")}
    port = connections.Port(None, None, Ingest(), Stats())
    ours = {*vars(connections.Connection), *vars(connections.Port), *vars(port)}
    borrowed = used - ours - vars(request_loop.RequestLoop).keys()
    # Setting one that aiohttp no longer reads would lift a limit in silence.
    assert {"_max_msg_queue_size", "_msg_queue_resume_size", "_waiter"} <= borrowed
    plain = web.RequestHandler(port, loop=port._loop)
    assert [name for name in sorted(borrowed) if not hasattr(plain, name)] == []


async def test_a_connection_that_is_evicted_in_the_turn_of_its_reply_gets_the_reply():
    pipeline = Mock(**{"hooks.has_foreign_policy": False})
    port = Listener(pipeline, Mock(), Ingest(max_connections=1), Stats())._server
    first, second = port(), port()
    wire, other = (Mock(**{"get_extra_info.return_value": None}) for _ in range(2))
    wire.is_closing = lambda: wire.close.called
    first.connection_made(wire)
    await asyncio.sleep(0)
    first.data_received(b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n")
    await asyncio.sleep(0)
    wire.write.assert_not_called()
    second.connection_made(other)
    assert wire.close.called
    assert wire.write.call_args.args[0].startswith(b"HTTP/1.1 200")
    for connection in (first, second):
        connection.connection_lost(None)
