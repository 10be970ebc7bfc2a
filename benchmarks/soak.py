"""Half an hour of bursts, disconnects and malformed requests on two emulated ranks."""

import asyncio
import random
import sys
import time
from collections import Counter
from contextlib import suppress
from statistics import mean

import aiohttp
import click
import psutil
import uvloop

from benchmarks.cases import DEVICES
from benchmarks.live import MODEL
from fbserve.bench.client import Target, open_session, replay
from fbserve.bench.compare import running
from fbserve.bench.outcome import Ending, Outcome
from fbserve.bench.traces.catalog import SOURCES
from fbserve.bench.traces.synthetic import generate
from fbserve.config.profile import find_profile
from fbserve.config.schema import Config
from fbserve.policy.settings import Targets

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


async def _round(target: Target, answers: Counter[int]) -> list[Outcome]:
    """The same lengths and bursts each time, with new tokens, so that rounds can be compared."""
    lengths = SOURCES["azure"].statistics
    assert lengths
    trace = generate("soak", lengths._replace(burstiness=3.0), int(RATE * (ROUND - 10)), seed=1)
    trouble = asyncio.create_task(_misbehave(target, answers))
    outcomes = (await replay(target, trace.at_rate(RATE), Targets())).outcomes
    if not trouble.cancel():
        trouble.result()
    await asyncio.wait([trouble])
    return outcomes


@click.command()
@click.option("--minutes", type=click.IntRange(6, 24 * 60), default=30, show_default=True)
def main(minutes: int) -> None:
    """Exits non-zero if an accepted request is lost, memory grows or attainment drifts."""
    endings: Counter[str] = Counter()
    answers: Counter[int] = Counter()
    memory, attainment = [], []
    with running(Config(MODEL, emulate=find_profile(DEVICES[0]), ranks=2)) as endpoint:
        began = time.monotonic()
        while time.monotonic() - began < 60 * minutes:
            outcomes = uvloop.run(_round(endpoint.target, answers))
            endings.update(outcome.ending.value for outcome in outcomes)
            attainment.append(mean(outcome.on_time[0] for outcome in outcomes))
            memory.append(sum(child.memory_info().rss for child in psutil.Process().children(recursive=True)))
            print(f"round {len(memory)}: {attainment[-1]:.1%} on time, {memory[-1] / 1e6:.0f} MB", flush=True)
        ranks = endpoint.remote.status()["ranks"]

    warm = len(memory) // 6
    third = (len(memory) - warm) // 3
    growth = memory[-1] / memory[warm] - 1
    drift = mean(attainment[-third:]) - mean(attainment[warm : warm + third])
    lost = endings.total() - endings[Ending.SERVED] - endings[Ending.REFUSED]
    checks = {
        f"{lost} of {endings.total()} requests lost, {endings[Ending.REFUSED]} refused": lost == 0,
        f"malformed requests answered with {dict(answers)}": set(answers) == {400},
        f"memory grew {growth:.1%} after warm-up": growth < MAX_GROWTH,
        f"attainment drifted {drift * 100:+.1f} points from the first third to the last": abs(drift) < MAX_DRIFT,
        "no policy errors": not any(rank["policy_errors"] for rank in ranks),
    }
    for text, passed in checks.items():
        print("ok  " if passed else "FAIL", text)
    sys.exit(0 if all(checks.values()) else 1)


if __name__ == "__main__":
    main()
