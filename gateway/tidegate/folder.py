"""The data folder: what lives where, and the locks that say who is using it."""

import fcntl
import os
import stat
from contextlib import suppress
from pathlib import Path
from threading import Lock
from typing import Final

from tidegate.settings.load import SettingsError
from tidegate.settings.schema import Settings
from tidegate_storage.embedded import embedded_url

_DEFAULT: Final = "tidegate-data"
# A write whose task was cancelled runs on in its thread, beside the next one to the same draft.
_REPLACING: Final = Lock()


class DataFolder:
    def __init__(self, settings: Settings) -> None:
        self._outside_url = settings.database_url
        self.root = Path(settings.data_dir or _DEFAULT).resolve()
        self.postgres = self.root / "postgres"
        self.journal = self.root / "journal"
        self.state = self.root / "state"
        self.batches = self.root / "batches"
        self.series = self.root / "series"
        self.spool = self.root / "spool"
        self.first_secrets = self.root / "first-start.json"
        # Held by `tidegate serve`, and by whoever runs the embedded database.
        self.serve_lock = self.root / "serve.lock"
        self.postgres_lock = self.root / "postgres.lock"

    @property
    def embedded(self) -> bool:
        return not self._outside_url

    @property
    def database_url(self) -> str:
        return self._outside_url or embedded_url(self.postgres)

    def create(self) -> None:
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A restore, or a volume's `fsGroup`, opens these up. PostgreSQL then refuses to start.
        ours = [
            path for path in vars(self).values() if isinstance(path, Path) and path != self.root
        ]
        for path in (*ours, self.postgres / "cluster"):
            _make_private(path)
        # A folder that has other things in it, such as a home, is not ours to close.
        if {*self.root.iterdir()} <= {*ours, self.root / "lost+found"}:
            _make_private(self.root)

    def unusable(self, error: OSError) -> SettingsError:
        return SettingsError(f"cannot use {self.root} as the data folder: {error.strerror}")


def _make_private(path: Path) -> None:
    with suppress(OSError):
        mode = path.lstat().st_mode
        # A sticky folder is shared on purpose, and a link may lead out of the data folder.
        if mode & 0o077 and not (mode & stat.S_ISVTX or stat.S_ISLNK(mode)):
            path.chmod(stat.S_IMODE(mode) & 0o700)


def try_lock(path: Path) -> int | None:
    """A descriptor that holds the lock until it is closed or its process dies, or None."""
    flags = os.O_RDONLY if path.is_dir() else os.O_RDONLY | os.O_CREAT
    descriptor = os.open(path, flags, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    return descriptor


def replace_file(path: Path, content: bytes) -> None:
    """Readers find the old content or the new, whole, also after a power cut. Thread-safe."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    with _REPLACING:
        try:
            with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
