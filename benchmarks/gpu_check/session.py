"""What the checks share: their servers, their findings, and the archive that those end in."""

import io
import json
import os
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fbserve.bench.endpoint import Endpoint
from fbserve.bench.servers import starting
from fbserve.config.profile import Profile
from fbserve.config.schema import Config
from fbserve.config.secrets import is_secret
from fbserve.files import replacing

_LOG_TAIL = 100_000  # characters of each server's log
_SHORTEST_SECRET = 6  # Hiding a shorter value, such as 1, would only garble the logs.


@dataclass
class Session:
    work: Path
    emulate: Profile | None
    seconds: float  # that each load lasts
    findings: list[dict[str, Any]] = field(default_factory=list)

    @property
    def kept(self) -> Path:
        """The folder whose files go into the archive."""
        (folder := self.work / "kept").mkdir(exist_ok=True)
        return folder

    def say(self, check: str, **facts: Any) -> None:
        self.findings.append({"check": check, **facts})
        print(f"{check}:", ", ".join(f"{name} {value}" for name, value in facts.items()), flush=True)

    @contextmanager
    def starting(self, name: str, config: Config) -> Iterator[Callable[[], Endpoint]]:
        """A server with random weights, which calibrates afresh."""
        config = replace(
            config,
            emulate=self.emulate,
            vllm={"load_format": "dummy", **config.vllm},
            env={"FBSERVE_CACHE_DIR": str(self.work / name), **config.env},
        )
        with (self.kept / f"{name}.log").open("a+b") as log, starting(config, log, timeout=600.0) as wait:
            yield wait

    def write_archive(self, path: Path, heading: dict[str, Any]) -> None:
        report = {"format": 1, **heading, "findings": self.findings}
        (self.kept / "report.json").write_text(json.dumps(report, indent=1))
        with replacing(path) as file, tarfile.open(fileobj=file, mode="w:gz") as archive:
            for each in sorted(self.kept.iterdir()):
                text = self._scrubbed(each.read_text(errors="replace"))
                data = (text[-_LOG_TAIL:] if each.suffix == ".log" else text).encode()
                member = tarfile.TarInfo(f"gpu-check/{each.name}")  # A new one names no user.
                member.size = len(data)
                archive.addfile(member, io.BytesIO(data))

    def _scrubbed(self, text: str) -> str:
        secrets = [value for name, value in os.environ.items() if is_secret(name, value)]
        for secret in sorted(secrets, key=len, reverse=True):
            text = text.replace(secret, "(hidden)") if len(secret) >= _SHORTEST_SECRET else text
        return text.replace(f"{self.work}/", "").replace(f"{Path.home()}/", "~/")
