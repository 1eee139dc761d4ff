"""Settings that are written as text and read into more: sizes, addresses, URLs and PEM files."""

import re
from typing import Self
from urllib.parse import urlsplit

from tidegate.quantities import parse_quantity
from tidegate.settings import templates


class Spelled:
    """A value that is written as text. `parse` raises ValueError, saying what it expected."""

    text: str

    @classmethod
    def parse(cls, value: object) -> Self:
        self = cls()
        self.text = str(value).strip()
        self._read(self.text)
        return self

    def _read(self, text: str) -> None:
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)


class Size(Spelled):
    def _read(self, text: str) -> None:
        self.bytes = parse_quantity(text, in_bytes=True)
        if not 0 < self.bytes < 2**40:
            raise ValueError(f"expected a size from 1 byte to 1 TB, not {text!r}")


class Numbers(Spelled):
    """A list in a file, and numbers between commas in a variable."""

    def _read(self, text: str) -> None:
        parts = text.strip("[]()").replace(",", " ").split()
        if len(parts) > 50 or not all(re.fullmatch(r"[1-9][0-9]{0,8}", part) for part in parts):
            raise ValueError(f"expected up to 50 whole numbers from 1 on, not {text!r}")
        self.values, self.text = tuple(map(int, parts)), ",".join(parts)


class Address(Spelled):
    _expected = "HOST:PORT, such as 127.0.0.1:4318 or [::]:4318"

    def _read(self, text: str) -> None:
        match = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):([0-9]{1,5})", text)
        if match is None or int(match[3]) > 65535:
            # A URL that was put here by mistake may hold a password.
            given = "" if "@" in text or "/" in text else f", not {text!r}"
            raise ValueError(f"expected {self._expected}{given}")
        self.host, self.port = match[1] or match[2], int(match[3])


class OptionalAddress(Address):
    _expected = 'HOST:PORT, such as 127.0.0.1:4317, or "off"'

    def _read(self, text: str) -> None:
        self.off = text.lower() == "off"
        if not self.off:
            super()._read(text)


class Url(Spelled):
    def _read(self, text: str) -> None:
        # The text may hold a password, so the error does not repeat it.
        expected = "expected a URL such as http://127.0.0.1:8080 or https://logs.example/prefix"
        if "${" in text:
            raise ValueError(f"{expected}; put references in username, password or headers")
        try:
            self.parts = parts = urlsplit(text)
            port = parts.port
            (parts.hostname or "").encode("idna")
        except ValueError:
            raise ValueError(expected) from None
        printable = text.isascii() and text.isprintable() and " " not in text
        if parts.scheme not in ("http", "https") or not parts.hostname or not printable:
            raise ValueError(expected)
        if parts.query or parts.fragment:
            raise ValueError(f"{expected}, with no query")
        if "@" in parts.path:
            raise ValueError(f"{expected}; write a password's / as %2F, and a path's @ as %40")
        if "{" in parts.netloc.rpartition("@")[2]:
            raise ValueError(f"{expected}; only its path can have placeholders")
        templates.check("its path", parts.path, references=False)
        self.host = parts.hostname
        self.tls = parts.scheme == "https"
        self.port = port or (443 if self.tls else 80)

    @property
    def public(self) -> str:
        """Without credentials."""
        return self.parts._replace(netloc=self.parts.netloc.rpartition("@")[2]).geturl()


class PemFile(Spelled):
    """A path. `secrets.resolve` reads the file, and workers use only what it read."""

    content = ""

    def _read(self, text: str) -> None:
        pass

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PemFile) and vars(self) == vars(other)

    __hash__ = Spelled.__hash__
