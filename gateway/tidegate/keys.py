"""Keys and tokens: how they are made and hashed."""

import hashlib
import secrets
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, Final, cast


def _lean_sha256() -> Callable[[bytes], Any]:
    """CPython's own where it has one. Setting up OpenSSL's takes a twentieth of a request's CPU."""
    for module in ("_sha2", "_sha256"):
        with suppress(ImportError):
            return cast("Callable[[bytes], Any]", import_module(module).sha256)
    return hashlib.sha256


_sha256: Final = _lean_sha256()


def new_key() -> str:
    return f"tg_{secrets.token_hex(24)}"


def new_admin_token() -> str:
    return f"tga_{secrets.token_hex(24)}"


def new_token() -> str:
    """For one organization."""
    return f"tgo_{secrets.token_hex(24)}"


def digest(secret: str) -> bytes:
    """A fast hash is enough: made keys hold 192 random bits, and every request needs one."""
    hashed: bytes = _sha256(secret.encode("utf-8", "surrogateescape")).digest()
    return hashed
