"""A systemd unit for one installation."""

import math
from collections.abc import Sequence

from fbserve.errors import UserError

ENVIRONMENT_FILE = "/etc/fbserve/env"
_STOP_GRACE = 15


def _plain(text: str) -> str:
    """For settings that take the rest of the line, where only % is special."""
    if any(ord(char) < 32 for char in text) or text.endswith(("\\", " ")):
        raise UserError(f"{text!r} can't be written in a unit file. Use a path without control characters.")
    return text.replace("%", "%%")


def _quoted(text: str) -> str:
    return '"' + _plain(text).replace("\\", "\\\\").replace('"', '\\"') + '"'


def render_unit(command: Sequence[str], user: str, drain_timeout: float, watchdog: bool = True) -> str:
    """`command` starts the server. Home folders stay readable, since installations and models often live there."""
    program, *arguments = map(_quoted, command)
    exec_start = " ".join([program, *(argument.replace("$", "$$") for argument in arguments)])
    return f"""\
[Unit]
Description=fbserve: vLLM against latency targets
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
Type=notify
NotifyAccess=all
# CUDA would make its device files through this setuid helper, which the server may not run.
ExecStartPre=-+/usr/bin/nvidia-modprobe -u -c 0
ExecStart={exec_start}
WorkingDirectory=%C/fbserve
User={_plain(user)}

# Secrets such as FBSERVE_API_KEY and HF_TOKEN go here, readable by root alone.
EnvironmentFile=-{ENVIRONMENT_FILE}
# Models, compiled kernels and the calibration are cached under this HOME.
CacheDirectory=fbserve
Environment=HOME=%C/fbserve

# Long enough to download and compile a large model.
TimeoutStartSec=2h
TimeoutStopSec={math.ceil(drain_timeout) + _STOP_GRACE}
WatchdogSec={60 if watchdog else 0}
Restart=on-failure
RestartSec=10
# Only the main process gets SIGTERM, so that the engines outlive the drain.
KillMode=mixed
LimitNOFILE=65536
LimitMEMLOCK=infinity

# No PrivateDevices, PrivateIPC or MemoryDenyWriteExecute: GPUs, shared memory and compilers need them off.
NoNewPrivileges=yes
CapabilityBoundingSet=
ProtectSystem=strict
ProtectHome=read-only
PrivateTmp=yes
ProtectKernelTunables=yes
ProtectControlGroups=yes
RestrictSUIDSGID=yes
LockPersonality=yes

[Install]
WantedBy=multi-user.target
"""
