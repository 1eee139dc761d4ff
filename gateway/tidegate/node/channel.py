"""What the supervisor and a worker say to each other, as lines of JSON on a socket pair."""

import asyncio
import socket
import time
from typing import Final, Self

import msgspec

from tidegate.condition import Condition
from tidegate.stats import Sample
from tidegate_storage.rows import AuditEvent

_LONGEST_LINE: Final = 256 << 20


class Start(msgspec.Struct, tag=True):
    settings: msgspec.Raw
    slot: int
    # Whether the slot has had a worker before, since the supervisor started.
    replacement: bool
    listening_fd: int


class Ready(msgspec.Struct, tag=True):
    pass


class Failed(msgspec.Struct, tag=True):
    message: str


class Collect(msgspec.Struct, tag=True):
    pass


class Samples(msgspec.Struct, tag=True):
    samples: list[Sample]
    conditions: list[Condition]
    # Of the process that makes the message.
    cpu_seconds: float = msgspec.field(default_factory=time.process_time)


class Stage(msgspec.Struct, tag=True):
    """Get ready for these settings. A `Decide` follows, whatever the answer."""

    number: int
    settings: msgspec.Raw


class Decide(msgspec.Struct, tag=True):
    number: int
    adopt: bool


class Answer(msgspec.Struct, tag=True):
    """To the `Stage` or `Decide` of that number."""

    number: int
    problem: str | None


class Record(msgspec.Struct, tag=True):
    """For the journal, which keeps the event through an outage of the database."""

    event: AuditEvent


class Leave(msgspec.Struct, tag=True):
    """The node is about to stop."""


Message = Start | Ready | Failed | Collect | Samples | Stage | Decide | Answer | Record | Leave

_decoder: Final[msgspec.json.Decoder[Message]] = msgspec.json.Decoder(Message)


class Channel:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    @classmethod
    async def over(cls, end: socket.socket) -> Self:
        return cls(*await asyncio.open_unix_connection(sock=end, limit=_LONGEST_LINE))

    def send(self, message: Message) -> None:
        if not self._writer.is_closing():
            self._writer.write(msgspec.json.encode(message) + b"\n")

    async def receive(self) -> Message | None:
        """None once the other process is gone."""
        try:
            return _decoder.decode(await self._reader.readuntil())
        except (OSError, asyncio.IncompleteReadError):
            return None

    def close(self) -> None:
        self._writer.close()
