"""Runs the checks in order, for as long as they may take, and writes the archive however they end."""

import shutil
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
from packaging.version import Version

from benchmarks.gpu_check import models
from benchmarks.gpu_check.chat import Chat, window_of
from benchmarks.gpu_check.session import Session
from benchmarks.gpu_check.starts import check_starts
from fbserve import __version__
from fbserve.config.profile import find_profile
from fbserve.engine.versions import require_vllm
from fbserve.errors import UserError
from fbserve.files import check_writable

PARTS = ("starts", "fbserve", "stock", "wide-graphs")
_STARTS_SHARE = 0.4  # of the time, at most, so that one model that hangs does not cost the measurements
_WIDE_GRAPHS_SINCE = Version("0.35")


class OutOfTime(KeyboardInterrupt):
    """An event loop passes this kind of exception on, and no other."""


def _gpus() -> list[str]:
    if not shutil.which("nvidia-smi"):
        return []
    query = ["nvidia-smi", "--query-gpu=name,memory.total,driver_version", "--format=csv,noheader"]
    answer = subprocess.run(query, capture_output=True, text=True, check=False)
    return answer.stdout.splitlines() if answer.returncode == 0 else []


def _run_part(session: Session, name: str, part: Callable[[], None], seconds: float) -> None:
    def give_up(*_: object) -> None:
        raise OutOfTime

    signal.signal(signal.SIGALRM, give_up)
    try:
        signal.setitimer(signal.ITIMER_REAL, max(seconds, 1e-6))
        part()
    except OutOfTime:
        session.say(name, ok=False, error=f"out of time. Run again with --only {name}, or with more --minutes")
    except Exception as error:  # The other parts may still tell something.
        (session.kept / f"{name}-error.log").write_text(traceback.format_exc())
        session.say(name, ok=False, error=(str(error).splitlines() or [type(error).__name__])[-1])
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.option("--model", type=click.Choice(list(models.SHAPES)), default="llama3.1-8b", help="The shape for chat.")
@click.option("--only", type=click.Choice(PARTS), multiple=True, help="Run just this part. May be repeated.")
@click.option("--minutes", type=click.FloatRange(0, 600, min_open=True), default=10.0, help="The limit on it all.")
@click.option("--seconds", type=click.FloatRange(1, 600), default=15.0, help="How long the generated chat lasts.")
@click.option(
    "--replay",
    type=(str, click.FloatRange(0.1, 2)),
    metavar="TRACE LOAD",
    multiple=True,
    help="Also replay a log, at this share of the rate that stock sustains. May be repeated.",
)
@click.option("--emulate", metavar="PROFILE", help="Rehearse on the emulated device, with no GPU.")
@click.option("-o", "--output", type=click.Path(path_type=Path), default="gpu-check.tar.gz")
def main(
    model: str,
    only: tuple[str, ...],
    minutes: float,
    seconds: float,
    replay: tuple[tuple[str, float], ...],
    emulate: str | None,
    output: Path,
) -> None:
    """Check fbserve on this machine's idle GPU, with random weights and generated prompts. No model is downloaded."""
    try:
        check_writable(output)
        vllm, gpus, device = require_vllm(), _gpus(), find_profile(emulate) if emulate else None
        if not device and (vllm.cpu_build or not gpus):
            raise UserError("This needs an NVIDIA GPU and vLLM's build for it. Or add --emulate llama3.1-8b-h100.")
        replays = [(window_of(reference), load) for reference, load in replay]
    except UserError as error:
        raise click.ClickException(str(error)) from None
    label = f"emulated {device.name}" if device else "measured on a GPU"
    print(f"fbserve {__version__} on vLLM {vllm.version}, {label}. This takes up to {minutes:g} minutes.", flush=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    end = time.monotonic() + 60 * minutes
    with tempfile.TemporaryDirectory(prefix="fbserve-gpu-check-") as work:
        session = Session(Path(work), device, seconds)
        chat = Chat(session, model, replays)
        starts = partial(check_starts, session, len(gpus))
        parts: list[Callable[[], None]] = [starts, chat.with_fbserve, chat.with_stock, chat.with_wide_graphs]
        try:
            for name, part in zip(PARTS, parts, strict=True):
                if only and name not in only:
                    continue
                if name == "wide-graphs" and Version(vllm.version) < _WIDE_GRAPHS_SINCE:
                    session.say(name, skipped=f"it needs vLLM {_WIDE_GRAPHS_SINCE}")
                    continue
                share = _STARTS_SHARE if name == "starts" and only != (name,) else 1.0
                _run_part(session, name, part, share * (end - time.monotonic()))
        except KeyboardInterrupt:
            session.say("all", ok=False, error="interrupted")
        heading = {"label": label, "fbserve": __version__, "vllm": vllm.version, "gpus": gpus, "model": model}
        session.write_archive(output, heading)
    print(f"Wrote {output}, of {output.stat().st_size / 1e3:,.0f} kB. It holds no prompt and no secret.")
    sys.exit(0 if all(finding.get("ok", True) for finding in session.findings) else 1)


if __name__ == "__main__":
    main(prog_name="scripts/gpu-check")
