"""Starts the workers, replaces the ones that die, changes their settings and gathers counters."""

import asyncio
import itertools
import logging
import os
import socket
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Final

import msgspec

from tidegate.condition import Condition
from tidegate.errors import OperatorError
from tidegate.node.channel import (
    Answer,
    Channel,
    Collect,
    Decide,
    Failed,
    Leave,
    Message,
    Ready,
    Record,
    Samples,
    Stage,
    Start,
)
from tidegate.settings import load
from tidegate.settings.schema import Settings
from tidegate.stats import Labels, Sample, Series
from tidegate_storage.rows import AuditEvent

log = logging.getLogger(__name__)

# A worker that dies before it serves is restarted with a growing pause.
_LONGEST_PAUSE: Final = 5.0
# On top of draining: plugins' shutdown and the last flush.
_STOP_MARGIN_SECONDS: Final = 20.0
_COLLECT_SECONDS: Final = 2.0
# For a worker to load and start every plugin whose settings changed.
_ANSWER_SECONDS: Final = 60.0
# By default glibc gives a large batch's buffers back to the kernel and faults them in again for
# the next one, which doubles the cost of editing 1,000 records.
_MALLOC: Final = {"MALLOC_TRIM_THRESHOLD_": str(32 << 20), "MALLOC_MMAP_THRESHOLD_": str(4 << 20)}


class WorkerFailed(OperatorError):
    pass


class _Slot:
    """One place for a worker, and the worker that fills it now."""

    def __init__(self, number: int, listening: socket.socket) -> None:
        self.number = number
        self.listening = listening
        self.process: asyncio.subprocess.Process | None = None
        self.channel: Channel | None = None
        # Whether the worker is serving, and whether it ever did.
        self.ready = self.served = False
        self.settings: Settings | None = None
        self.questions: dict[int, asyncio.Future[str | None]] = {}
        self.samples: list[Sample] = []
        self.conditions: list[Condition] = []
        self.cpu_seconds = 0.0
        self.sampled = asyncio.Event()
        self.sampled.set()
        self.first_start: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()

    def send(self, message: Message) -> None:
        if self.ready and self.channel is not None:
            self.channel.send(message)


class Crew:
    def __init__(self, settings: Settings, sockets: list[socket.socket]) -> None:
        # Those in force, which a worker that starts later gets too.
        self.settings = settings
        self._changing = asyncio.Lock()
        self._catching_up: set[asyncio.Task[None]] = set()
        self._numbers = itertools.count()
        self._leaving = False
        self._slots = [_Slot(number, listening) for number, listening in enumerate(sockets)]
        self._tasks: list[asyncio.Task[None]] = []
        self._stopping = asyncio.Event()
        self._restarts = 0
        # What dead workers had counted, so that counters never go down.
        self._inherited: defaultdict[tuple[str, Labels], float] = defaultdict(float)

    @property
    def ready(self) -> int:
        """The workers that a load balancer should send to."""
        return 0 if self._leaving or self._stopping.is_set() else len(self._serving)

    @property
    def _serving(self) -> list[_Slot]:
        return [slot for slot in self._slots if slot.ready]

    async def launch(self) -> None:
        """Starts the workers' processes, and does not wait for them."""
        self._tasks = [asyncio.create_task(self._keep(slot)) for slot in self._slots]
        # A worker imports what it needs before it reads its first message.
        await asyncio.sleep(0)

    async def started(self) -> None:
        """Returns when every worker is serving."""
        for slot in self._slots:
            if failure := await asyncio.shield(slot.first_start):
                raise WorkerFailed(failure)

    async def change(self, settings: Settings) -> None:
        """Every worker takes the settings, or none does. Raises `WorkerFailed`."""
        async with self._changing:
            if not self._serving:
                raise WorkerFailed("no worker is serving, so none can try the new settings")
            if problem := await self._switch(self._serving, settings):
                raise WorkerFailed(problem)

    def record(self, event: AuditEvent) -> None:
        for slot in self._serving[:1]:
            slot.send(Record(event))

    async def leave(self) -> None:
        """Fails /readyz and goes on serving, for as long as a load balancer takes to notice."""
        self._leaving = True
        for slot in self._slots:
            slot.send(Leave())
        await asyncio.sleep(self.settings.ingest.drain_delay_ms / 1000)

    async def stop(self) -> None:
        self._stopping.set()
        for slot in self._slots:
            slot.listening.close()
        patience = self.settings.ingest.drain_timeout_ms / 1000 + _STOP_MARGIN_SECONDS
        for end in ("terminate", "kill"):
            for slot in self._slots:
                if slot.process is not None:
                    with suppress(ProcessLookupError):
                        getattr(slot.process, end)()
            if not self._tasks or not (await asyncio.wait(self._tasks, timeout=patience))[1]:
                return

    async def samples(self) -> list[Sample]:
        """Every worker's, as of now. One that does not answer in time gives its last."""
        for slot in self._slots:
            if slot.ready and slot.sampled.is_set():
                slot.sampled.clear()
                slot.send(Collect())
        with suppress(TimeoutError):
            async with asyncio.timeout(_COLLECT_SECONDS):
                for slot in self._slots:
                    await slot.sampled.wait()
        return [
            (Series.WORKERS.name, (), len(self._serving)),
            (Series.WORKER_RESTARTS.name, (), self._restarts),
            *((name, labels, value) for (name, labels), value in self._inherited.items()),
            *(sample for slot in self._slots for sample in slot.samples),
        ]

    @property
    def cpu_seconds(self) -> float:
        """What the serving workers have used, as of the last `samples`."""
        return sum(slot.cpu_seconds for slot in self._serving)

    def conditions(self) -> list[Condition]:
        """Every serving worker's, as of the last `samples`."""
        return [condition for slot in self._serving for condition in slot.conditions]

    async def _switch(self, slots: list[_Slot], settings: Settings) -> str | None:
        """Gives the first problem that a worker had with the settings."""
        stage = partial(Stage, settings=msgspec.Raw(load.encode(settings)))
        processes = [slot.process for slot in slots]
        problems = await asyncio.gather(*(self._ask(slot, stage) for slot in slots))
        problem = next(filter(None, problems), None)
        if problem is None:
            self.settings = settings
        # A worker may have died since it answered. Its replacement catches up by itself.
        staged = [slot for slot, was in zip(slots, processes, strict=True) if slot.process is was]
        for slot in staged if problem is None else ():
            slot.settings = settings
        decide = partial(Decide, adopt=problem is None)
        await asyncio.gather(*(self._ask(slot, decide) for slot in staged))
        return problem

    async def _ask(self, slot: _Slot, question: Callable[[int], Message]) -> str | None:
        if not slot.ready:
            return f"worker {slot.number} stopped"
        number = next(self._numbers)
        answer = slot.questions[number] = asyncio.Future[str | None]()
        slot.send(question(number))
        try:
            return await asyncio.wait_for(answer, _ANSWER_SECONDS)
        except TimeoutError:
            return f"worker {slot.number} did not answer within {_ANSWER_SECONDS:g} s"
        finally:
            del slot.questions[number]

    async def _catch_up(self, slot: _Slot) -> None:
        """For a worker that was starting while the others changed their settings."""
        async with self._changing:
            if not slot.ready or slot.settings is self.settings:
                return
            process = slot.process
            if (problem := await self._switch([slot], self.settings)) and process is not None:
                log.error("Worker %d cannot take the settings in force: %s", slot.number, problem)
                with suppress(ProcessLookupError):
                    process.terminate()

    async def _keep(self, slot: _Slot) -> None:
        pause = 0.0
        while not self._stopping.is_set():
            try:
                ending = await self._run(slot)
            except OSError as error:
                ending = f"it could not be started: {error}"
            if not slot.first_start.done():
                slot.first_start.set_result(ending)
                return
            if self._stopping.is_set():
                return
            self._restarts += 1
            pause = 0.0 if slot.served else min(_LONGEST_PAUSE, max(0.25, 2 * pause))
            log.error("Worker %d stopped, and is being replaced: %s", slot.number, ending)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), pause)

    async def _run(self, slot: _Slot) -> str:
        """Runs one worker to its end, and says how it ended."""
        slot.served = False
        ours, theirs = socket.socketpair()
        with theirs:
            descriptors = (theirs.fileno(), slot.listening.fileno())
            command = ("-u", "-P", "-m", "tidegate.node.worker", str(descriptors[0]))
            slot.process = process = await asyncio.create_subprocess_exec(
                sys.executable,
                *command,
                pass_fds=descriptors,
                stdin=asyncio.subprocess.DEVNULL,
                env=_MALLOC | dict(os.environ),
            )
        if self._stopping.is_set():
            process.terminate()
        slot.channel = channel = await Channel.over(ours)
        slot.settings = self.settings
        settings = msgspec.Raw(load.encode(self.settings))
        channel.send(Start(settings, slot.number, slot.first_start.done(), descriptors[1]))
        # A child that a plugin forked may hold the channel open after the worker is gone.
        listening = asyncio.create_task(self._listen(slot, channel))
        status = await process.wait()
        await asyncio.wait([listening], timeout=1)
        channel.close()
        failure = await listening

        for name, labels, value in slot.samples:
            if Series[name].kind in ("counter", "histogram"):
                self._inherited[name, labels] += value
        slot.ready, slot.samples, slot.process = False, [], None
        slot.sampled.set()
        for answer in slot.questions.values():
            if not answer.done():
                answer.set_result(f"worker {slot.number} stopped")
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        return failure or f"process {process.pid} {how}"

    async def _listen(self, slot: _Slot, channel: Channel) -> str | None:
        while message := await channel.receive():
            if isinstance(message, Failed):
                return message.message
            if isinstance(message, Samples):
                slot.samples, slot.conditions = message.samples, message.conditions
                slot.cpu_seconds = message.cpu_seconds
                slot.sampled.set()
            elif isinstance(message, Answer):
                if (answer := slot.questions.get(message.number)) and not answer.done():
                    answer.set_result(message.problem)
            elif isinstance(message, Ready):
                self._welcome(slot)
        return None

    def _welcome(self, slot: _Slot) -> None:
        slot.ready = slot.served = True
        if not slot.first_start.done():
            slot.first_start.set_result(None)
        if self._leaving:
            slot.send(Leave())
        task = asyncio.create_task(self._catch_up(slot))
        self._catching_up.add(task)
        task.add_done_callback(self._catching_up.discard)
