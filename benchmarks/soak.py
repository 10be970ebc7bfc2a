"""Half an hour of bursts, disconnects, malformed requests, killed engines and reloads, on two emulated ranks."""

import asyncio
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from statistics import mean

import aiohttp
import click
import psutil
import uvloop

from benchmarks.live import MODEL
from fbserve.bench.client import Target, open_session, replay
from fbserve.bench.endpoint import Endpoint, connect
from fbserve.bench.ports import reserved_port
from fbserve.policy.targets import Targets
from fbserve.remote import Remote
from fbserve.scoring.outcome import Ending, Outcome
from fbserve.traces.catalog import SOURCES
from fbserve.traces.synthetic import generate

ROUND = 60.0
RATE = 6.0
MAX_GROWTH, MAX_DRIFT = 0.05, 0.03
_MALFORMED: tuple[tuple[bytes, dict[str, str]], ...] = (
    (b"{", {}),
    (b'{"prompt": 5, "max_tokens": -1}', {}),
    (b'{"prompt": "hi"}', {"x-slo-ttft-ms": "soon"}),
    (b'{"prompt": "hi"}', {"x-slo-class": "none"}),
    (b'{"prompt": "hi", "stream": true, "vllm_xargs": {"slo_tpot_ms": -1}}', {}),
)


async def _misbehave(target: Target, answers: Counter[int]) -> None:
    url = f"{target.url}/v1/completions"
    async with open_session(target) as session:
        while True:
            body, headers = random.choice(_MALFORMED)
            async with session.post(url, data=body, headers=headers) as response:
                answers[response.status] += 1
            # Leave at any stage: on arrival, during the prefill, or in mid-stream.
            with suppress(TimeoutError, aiohttp.ClientError):
                async with asyncio.timeout(random.choice((0.005, 0.05, 0.5))):
                    prompt = [random.randrange(1000, 9000) for _ in range(600)]
                    async with session.post(url, data=target.body(prompt, 2000)) as response:
                        await response.read()
            await asyncio.sleep(0.5)


@contextmanager
def _server(path: Path, port: int) -> Iterator[tuple[psutil.Popen, Endpoint]]:
    path.write_text(f"model: {MODEL}\nemulate: llama3.1-8b-a800\nranks: 2\napi_servers: 2\nport: {port}\n")
    remote, command = Remote(f"http://127.0.0.1:{port}"), [sys.executable, "-m", "fbserve", "up", str(path)]
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as up:
        try:
            if not any("is ready" in line for line in up.stdout):
                raise click.ClickException("The server did not start.")
            threading.Thread(target=up.stdout.read, daemon=True).start()
            yield up, connect(remote, None, 120.0)
        finally:
            up.terminate()


def _kill_engine(up: psutil.Popen, rank: int) -> None:
    (engine,) = (child for child in up.children(recursive=True) if f"EngineCore_DP{rank}" in " ".join(child.cmdline()))
    engine.kill()


def _reload(up: psutil.Popen, path: Path, number: int) -> None:
    """Each time with a new class, by which status shows that it worked."""
    kept = path.read_text().partition("classes:")[0]
    path.write_text(f"{kept}classes: {{batch{number}: {{ttft: 60s}}}}\n")
    up.send_signal(signal.SIGUSR1)


async def _round(target: Target, answers: Counter[int], event: Callable[[], None]) -> list[Outcome]:
    """The same lengths and bursts each time, with new tokens, so that rounds can be compared."""
    lengths = SOURCES["azure"].statistics
    assert lengths
    trace = generate("soak", lengths._replace(burstiness=3.0), int(RATE * (ROUND - 10)), seed=1)
    trouble = asyncio.create_task(_misbehave(target, answers))
    asyncio.get_running_loop().call_later(ROUND / 3, event)
    outcomes = (await replay(target, trace.at_rate(RATE), Targets())).outcomes
    if not trouble.cancel():
        trouble.result()
    await asyncio.wait([trouble])
    return outcomes


@click.command()
@click.option("--minutes", type=click.IntRange(9, 24 * 60), default=30, show_default=True)
def main(minutes: int) -> None:
    """Exits non-zero if an accepted request is lost, memory grows or attainment drifts."""
    answers: Counter[int] = Counter()
    rounds: list[list[Outcome]] = []
    memory, kills, reloads = [], 0, 0
    with (
        tempfile.TemporaryDirectory() as folder,
        reserved_port() as port,
        _server(path := Path(folder, "soak.yaml"), port) as (up, endpoint),
    ):
        began = time.monotonic()
        # Rounds come in threes: a plain one, one that loses an engine, and one with a reload.
        while time.monotonic() - began < 60 * minutes or len(rounds) % 3:
            turn = len(rounds) % 3
            kills, reloads = kills + (turn == 1), reloads + (turn == 2)
            events = (lambda: None, partial(_kill_engine, up, kills % 2), partial(_reload, up, path, reloads))
            rounds.append(uvloop.run(_round(endpoint.target, answers, events[turn])))
            memory.append(sum(child.memory_info().rss for child in up.children(recursive=True)))
            print(f"round {len(rounds)}: {_on_time(rounds[-1:]):.1%} on time, {memory[-1] / 1e6:.0f} MB", flush=True)
        status = endpoint.remote.status()

    outcomes, ranks = [outcome for each in rounds for outcome in each], status["ranks"]
    third = max(len(rounds) // 9, 1) * 3
    growth = memory[-1] / memory[5] - 1
    drift = _on_time(rounds[-third:]) - _on_time(rounds[3 : 3 + third])
    refused = sum(outcome.ending is Ending.REFUSED for outcome in outcomes)
    lost = len(outcomes) - refused - sum(o.ending is Ending.SERVED and o.tokens == o.request.output for o in outcomes)
    counted = sum(rank["totals"].get(event, 0) for rank in ranks for event in ("refused", "refused_late"))
    restarts = sum(rank["restarts"] for rank in ranks if rank["state"] == "ok")
    checks = {
        f"{lost} of {len(outcomes)} requests lost or of the wrong length": lost == 0,
        f"{refused} refused, and {counted} given a 429": refused <= counted,  # the client takes a 503 for one too
        f"{kills} engines killed, and {restarts} replaced": kills == restarts,
        f"the last of {reloads} reloads is applied": f"batch{reloads}" in status["classes"],
        f"malformed requests answered with {dict(answers)}": set(answers) == {400},
        f"memory grew {growth:.1%} after warm-up": growth < MAX_GROWTH,
        f"attainment drifted {drift * 100:+.1f} points from the first third to the last": abs(drift) < MAX_DRIFT,
        "no policy errors": not any(rank["policy_errors"] for rank in ranks),
    }
    print(f"{_on_time(rounds[::3]):.1%} on time in plain rounds, and {_on_time(rounds[1::3]):.1%} with a killed engine")
    for text, passed in checks.items():
        print("ok  " if passed else "FAIL", text)
    sys.exit(0 if all(checks.values()) else 1)


def _on_time(rounds: list[list[Outcome]]) -> float:
    return mean(outcome.on_time for outcomes in rounds for outcome in outcomes)


if __name__ == "__main__":
    main()
