"""The public traces that go by name, and loading any trace. docs/traces.md credits their makers."""

from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

from fbserve.errors import UserError, suggest
from fbserve.files import cache_dir
from fbserve.policy.targets import Targets
from fbserve.traces.conversations import Conversation
from fbserve.traces.download import DownloadError, download
from fbserve.traces.matching import Named
from fbserve.traces.synthetic import Statistics, agent_sessions, generate
from fbserve.traces.trace import Trace
from fbserve.traces.turns import read_agent_session, window_of
from fbserve.traces.window import read_window

_HEAD_LINES = 200_000
_LEAST_SESSIONS = 32
_TURNS_FETCHED = 3  # for each that is scored, since conversations outgrow the context, and stay open at the end


class Source(NamedTuple):
    url: str
    statistics: Statistics | None  # None for conversations, of which `url` names one in each file
    targets: Targets
    sha256: str | None = None
    huge: bool = False


# Lengths are from the FairBatching paper's table where it has the trace, and from the files otherwise.
SOURCES = {
    "burstgpt": Source(
        "https://raw.githubusercontent.com/HPMLL/BurstGPT/main/data/BurstGPT_1.csv",
        Statistics(688, 1599, 237, 470, 2.0),
        Targets(0.5, 0.05),
        "46fc9480ef0b748ecb2b51d512ff08c196b031782cbe6f78e28044d768e86d5a",
    ),
    "qwen": Source(
        "https://media.githubusercontent.com/media/alibaba-edu/qwen-bailian-usagetraces-anon/main/"
        "qwen_traceA_blksz_16.jsonl",
        Statistics(892, 1776, 377, 742, 1.0),
        Targets(0.5, 0.05),
        "07cedc9ed8aff301994ac68ed4aede8123b7603673575eeba9dd677de663db17",
    ),
    "azure": Source(
        "https://github.com/Azure/AzurePublicDataset/releases/download/dataset-llm-2024/"
        "AzureLLMInferenceTrace_conv_1week.csv",
        Statistics(1604, 3561, 114, 392, 1.1),
        Targets(2.0, 0.05),
        huge=True,
    ),
    "azure-2023": Source(
        "https://raw.githubusercontent.com/Azure/AzurePublicDataset/master/data/AzureLLMInferenceTrace_conv.csv",
        Statistics(1155, 2735, 211, 424, 1.1),
        Targets(2.0, 0.05),
    ),
    "mooncake": Source(
        "https://raw.githubusercontent.com/kvcache-ai/Mooncake/refs/heads/main/FAST25-release/traces/"
        "conversation_trace.jsonl",
        Statistics(12035, 27367, 343, 597, 3.0),
        Targets(10.0, 0.1),
    ),
    "reasoning": Source(
        "https://media.githubusercontent.com/media/alibaba-edu/qwen-bailian-usagetraces-anon/main/"
        "qwen_thinking_blksz_16.jsonl",
        Statistics(1249, 2762, 1464, 2357, 1.3),  # of ServeGen's DeepSeek-R1 traffic
        Targets(2.0, 0.05),
    ),
    "agents": Source(
        "https://raw.githubusercontent.com/callanjfox/kv-cache-tester/94f6046dfd9c0c8bc0cdb24a5aa6579bac8669bf/"
        "traces/trace_{:04}.json",
        None,
        Targets(2.0, 0.05, ttft_per_1k_uncached_tokens=0.2),
    ),
}


def usual_targets(reference: str) -> Targets:
    source = SOURCES.get(reference.lower())
    return source.targets if source else Targets()


def load_trace(
    reference: str,
    size: int,
    window: int | None = None,
    seed: int = 0,
    columns: Named | None = None,
    tidy_times: bool = True,
) -> Trace:
    """A window of the file or named trace `reference`."""
    name = reference.lower()
    if name in SOURCES and not Path(reference).is_file():
        if columns:
            raise UserError(f"--columns is for a file of your own, and {name} is a named trace. Leave it out.")
        return _load_named(name, SOURCES[name], size, window, seed, tidy_times)
    path = Path(reference).expanduser()
    if not path.is_file():
        raise UserError(f"--trace {reference} is neither a regular file nor a known trace. {suggest(name, SOURCES)}")
    return read_window(path, size, window, None, columns, seed, tidy_times)


def _load_named(name: str, source: Source, size: int, window: int | None, seed: int, tidy_times: bool) -> Trace:
    if not source.statistics:
        return _load_sessions(name, source.url, size, window, seed)
    lines = (2 * size * (window or 1) // _HEAD_LINES + 1) * _HEAD_LINES if source.huge else None
    path = cache_dir() / "traces" / f"{name}{f'-first-{lines}' if lines else ''}{Path(source.url).suffix}"
    if not path.exists():
        try:
            download(source.url, path, source.sha256, lines)
        except DownloadError as error:
            return generate(name, source.statistics, size, seed + (window or 0)).noting(
                _stand_in(name, error, f"save {source.url} and pass that file to --trace")
            )
    return read_window(path, size, window, name, tidy_times=tidy_times)


def _stand_in(name: str, error: Exception, fix: str) -> str:
    problem = f"Could not download {name} ({error}), so this is a synthetic stand-in with like lengths."
    return f"{problem} For the real trace, {fix}."


def _session(url: str, path: Path, quiet: bool) -> Conversation:
    if not path.exists():
        download(url, path, quiet=quiet)
    try:
        return read_agent_session(path)
    except (ValueError, OSError):
        path.unlink(missing_ok=True)
        raise DownloadError(f"{path.name} holds no conversation") from None


def _load_sessions(name: str, url: str, size: int, window: int | None, seed: int) -> Trace:
    """As many files as the run needs, or as can be had."""
    folder, wanted = cache_dir() / "traces" / name, (_TURNS_FETCHED + (window or 1) - 1) * size
    found: list[Conversation] = []
    try:
        for address in map(url.format, count(1)):
            found += filter(None, [_session(address, folder / Path(address).name, quiet=bool(found))])
            if len(found) >= _LEAST_SESSIONS and sum(map(len, found)) >= wanted:
                break
    except DownloadError as error:
        if found:
            return window_of(name, found, size, window).noting(
                f"Only {len(found)} conversations could be had: {error}."
            )
        made_up = window_of(name, agent_sessions(min(max(size // 10, 64), 2000), seed + (window or 0)), size, None)
        fix = f"save {url.format(1)} and the files after it in {folder}"
        return replace(made_up, synthetic=True, windows=1).noting(_stand_in(name, error, fix))
    return window_of(name, found, size, window)
