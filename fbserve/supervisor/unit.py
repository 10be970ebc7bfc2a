"""A systemd unit for one installation."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fbserve.config.schema import Config
from fbserve.errors import UserError

ENVIRONMENT_FILE = "/etc/fbserve/env"
_STOP_GRACE = 15
_MODEL_VARIABLES = ("HF_HOME", "HF_HUB_CACHE")
_CACHE_VARIABLES = (
    *_MODEL_VARIABLES,
    "XDG_CACHE_HOME",
    "FBSERVE_CACHE_DIR",
    "VLLM_CACHE_ROOT",
    "TRITON_CACHE_DIR",
    "TORCHINDUCTOR_CACHE_DIR",
    "FLASHINFER_WORKSPACE_BASE",
)


def _plain(text: str) -> str:
    """For settings that take the rest of the line, where only % is special."""
    if any(ord(char) < 32 for char in text) or text.endswith(("\\", " ")):
        raise UserError(f"{text!r} can't be written in a unit file. Use a path without control characters.")
    return text.replace("%", "%%")


def _quoted(text: str) -> str:
    return '"' + _plain(text).replace("\\", "\\\\").replace('"', '\\"') + '"'


def _command(words: Sequence[str]) -> str:
    program, *arguments = map(_quoted, words)
    return " ".join([program, *(argument.replace("$", "$$") for argument in arguments)])


def outside_folders(config: Config) -> list[str]:
    """Where else the server writes, by the config, this shell or the unit's variables."""
    folders = [config.vllm.get("download_dir"), *map(os.environ.get, _MODEL_VARIABLES)]
    folders += map(config.env.get, _CACHE_VARIABLES)
    folders.append(config.request_log and str(config.request_log.parent))
    folders.append(config.batches and config.batches.dir and str(config.batches.dir))
    with suppress(OSError):
        for line in Path(ENVIRONMENT_FILE).read_text(errors="replace").splitlines():
            name, _, value = line.partition("=")
            if name.strip() in _CACHE_VARIABLES:
                folders.append(value.strip().strip("\"'"))
    return list(dict.fromkeys(folder for folder in folders if isinstance(folder, str) and folder.startswith("/")))


def render_unit(
    command: Sequence[str],
    reload: Sequence[str],
    user: str,
    drain_timeout: float,
    watchdog: bool,
    writable: Sequence[str],
    shared_tmp: bool,
) -> str:
    """`command` starts the server. Home folders stay readable, since installations and models often live there."""
    # The dash lets a folder be absent.
    paths = "".join(f"\nReadWritePaths={_quoted('-' + path)}" for path in [*writable, *(["/tmp"] * shared_tmp)])
    return f"""\
[Unit]
Description=fbserve: vLLM against latency targets
Wants=network-online.target
After=network-online.target nvidia-persistenced.service nvidia-fabricmanager.service
StartLimitIntervalSec=0

[Service]
Type=notify
NotifyAccess=all
# CUDA would make its device files through a setuid helper, which the server may not run. These two make them.
ExecStartPre=-+/usr/bin/nvidia-smi -L
ExecStartPre=-+/usr/bin/nvidia-modprobe -u -c 0
ExecStart={_command(command)}
ExecReload={_command(reload)} --pid $MAINPID
WorkingDirectory=%C/fbserve
User={_plain(user)}

# Secrets such as FBSERVE_API_KEY and HF_TOKEN go here, readable by root alone.
EnvironmentFile=-{ENVIRONMENT_FILE}
# Models, compiled kernels and the calibration are cached under this HOME.
CacheDirectory=fbserve
Environment=HOME=%C/fbserve
# Batches and their files are stored here.
StateDirectory=fbserve
StateDirectoryMode=0700

# Long enough to download and compile a large model.
TimeoutStartSec=2h
TimeoutStopSec={math.ceil(drain_timeout) + _STOP_GRACE}
WatchdogSec={60 if watchdog else 0}
Restart=on-failure
RestartSec=10
# An engine that the kernel kills for memory is one lost rank, and the others go on.
OOMPolicy=continue
# Only the main process gets SIGTERM, so that the engines outlive the drain.
KillMode=mixed
LimitNOFILE=65536
LimitMEMLOCK=infinity

# No PrivateDevices, PrivateIPC or MemoryDenyWriteExecute: GPUs, shared memory and compilers need them off.
NoNewPrivileges=yes
CapabilityBoundingSet=
ProtectSystem=strict
ProtectHome=read-only
PrivateTmp={"no" if shared_tmp else "yes"}{paths}
ProtectKernelTunables=yes
ProtectControlGroups=yes
RestrictSUIDSGID=yes
LockPersonality=yes

[Install]
WantedBy=multi-user.target
"""
