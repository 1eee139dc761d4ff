"""What `tidegate serve` prints once it is serving."""

import json
import logging
import shlex
from dataclasses import dataclass

from tidegate.folder import DataFolder, replace_file
from tidegate.settings.schema import DEFAULT_UPSTREAM, Settings

log = logging.getLogger(__name__)


@dataclass
class Welcome:
    settings: Settings
    folder: DataFolder
    ingest_url: str
    admin_url: str
    grpc_url: str | None = None
    # Made by this start, and never shown again.
    key: str | None = None
    admin_token: str | None = None

    def announce(self) -> None:
        """JSON logs are for collecting, so with those the secrets go to a private file."""
        if self.settings.log_format != "json":
            return print(self, flush=True)
        if self.key or self.admin_token:
            file, made = (
                self.folder.first_secrets,
                {"key": self.key, "adminToken": self.admin_token},
            )
            try:
                replace_file(file, json.dumps(made).encode() + b"\n")
                log.warning("The first key and token are in %s: read it, and delete it", file)
            except OSError as error:
                log.error("Cannot keep the first secrets: %s. Run `tidegate tokens rotate`.", error)
        addresses = {"ingest": self.ingest_url, "grpc": self.grpc_url, "admin": self.admin_url}
        return log.info("Tidegate is ready", extra={"facts": addresses})

    def __str__(self) -> str:
        backend = self.settings.upstreams.get(DEFAULT_UPSTREAM)
        facts = {
            "Ingest": self.ingest_url,
            "gRPC": self.grpc_url,
            "Admin": self.admin_url,
            "Upstream": backend.url.public if backend else f"NDJSON files in {self.folder.batches}",
            "Database": f"embedded, in {self.folder.postgres}"
            if self.folder.embedded
            else "outside",
            "API key": self.key and f"{self.key}  (organization default, project default)",
            "Admin token": self.admin_token,
        }
        lines = ["", "Tidegate is ready.", ""]
        lines += [f"  {name:<13}{value}" for name, value in facts.items() if value]
        if self.key or self.admin_token:
            lines += ["", "Secrets are stored hashed, and shown this once only."]
        if self.key is None:
            lines += ["", f"Need a key? tidegate keys create default default{self._where()}"]
        header = f"'X-API-Key: {self.key}'" if self.key else '"X-API-Key: $KEY"'
        body = '{"service":"demo","level":"info","message":"Hello, Tidegate"}'
        return "\n".join(
            [
                *lines,
                "",
                "Send a log:",
                "",
                f"  curl {self.ingest_url}/api/v1/ingest -H {header}"
                f" -H 'Content-Type: application/json' -d '{body}'",
                "",
            ]
        )

    def _where(self) -> str:
        if not self.folder.embedded:
            return " --database-url ..."
        return f" --data-dir {shlex.quote(str(self.folder.root))}" if self.settings.data_dir else ""
