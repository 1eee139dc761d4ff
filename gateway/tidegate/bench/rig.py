"""The process on both sides of the gateway: its senders, and its backend.

It is apart from the supervisor so that each one's CPU is known. Orders and answers are lines of
JSON, and it ends with its standard input.
"""

import asyncio
import gc
import os
import socket
import sys
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Final

import uvloop
from msgspec.json import decode, encode

from tidegate.bench.backend import Backend, Connection
from tidegate.bench.bodies import FORMATS
from tidegate.bench.orders import Done, Failed, Order, Workload
from tidegate.bench.senders import Senders
from tidegate.errors import OperatorError

# For the requests that are under way when a phase ends.
_PATIENCE_SECONDS: Final = 60


class Rig:
    def __init__(self, process: asyncio.subprocess.Process, backend_port: int) -> None:
        self.backend_url = f"http://127.0.0.1:{backend_port}"
        self._process = process

    async def obey(self, order: Order) -> Done:
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        self._process.stdin.write(encode(order) + b"\n")
        if not (line := await self._process.stdout.readline()):
            raise OperatorError("the process that sends the load has stopped")
        answer: Done | Failed = decode(line, type=Done | Failed)
        if isinstance(answer, Failed):
            raise OperatorError(answer.problem)
        return answer


@asynccontextmanager
async def running(workload: Workload) -> AsyncIterator[Rig]:
    with socket.create_server(("127.0.0.1", 0)) as listening:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", __name__, str(listening.fileno()), encode(workload)),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            pass_fds=[listening.fileno()],
            # Ctrl-C must not reach it: the gateway drains into its backend.
            start_new_session=True,
        )
        try:
            yield Rig(process, listening.getsockname()[1])
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()


async def _serve(listening: socket.socket, workload: Workload) -> None:
    senders, backend = Senders(workload), Backend(FORMATS[workload.protocol])
    await asyncio.get_running_loop().create_server(partial(Connection, backend), sock=listening)
    # A collection here would be taken for the gateway's latency.
    gc.freeze()
    while line := await asyncio.to_thread(sys.stdin.buffer.readline):
        order, cpu = decode(line, type=Order), time.process_time()
        answer: Done | Failed
        try:
            sent = await asyncio.wait_for(senders.send(order), order.seconds + _PATIENCE_SECONDS)
            answer = Done(sent, time.process_time() - cpu, backend.events, backend.size)
        except TimeoutError:
            answer = Failed(f"the gateway left a request unanswered for {_PATIENCE_SECONDS} s")
        except OSError as error:
            answer = Failed(f"cannot connect to the scratch gateway: {error}")
        with suppress(BrokenPipeError):
            os.write(sys.stdout.fileno(), encode(answer) + b"\n")


if __name__ == "__main__":
    uvloop.run(_serve(socket.socket(fileno=int(sys.argv[1])), decode(sys.argv[2], type=Workload)))
