"""How long a million rows take to load in each layout, and how much memory."""

import json
import random
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import Any

ROWS = 1_000_000
_START = 1_772_442_000

Row = tuple[float, int, int]
Record = Callable[[float, int, int], dict[str, Any]]


def _rows() -> Iterator[Row]:
    draw = random.Random(0)
    return ((_START + row / 10, draw.randint(300, 4000), draw.randint(1, 600)) for row in range(ROWS))


def _iso(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds")


def _table(header: str, line: Callable[[float, int, int], str]) -> Callable[[], Iterable[str]]:
    return lambda: chain([header + "\n"], (line(*row) + "\n" for row in _rows()))


def _lines(record: Record) -> Callable[[], Iterable[str]]:
    return lambda: (json.dumps(record(*row)) + "\n" for row in _rows())


def _array(before: str, record: Record, after: str) -> Callable[[], Iterable[str]]:
    return lambda: chain([before], ("," * bool(i) + json.dumps(record(*row)) for i, row in enumerate(_rows())), [after])


def _by_field() -> Iterable[str]:
    times, prompts, outputs = zip(*_rows(), strict=True)
    yield json.dumps({"input_lens": prompts, "output_lens": outputs, "start_times": times, "errors": [""] * ROWS})


def _usage(prompt: int, output: int) -> dict[str, int]:
    return {"input_tokens": 4, "cache_creation_input_tokens": 96, "cache_read_input_tokens": prompt} | {
        "output_tokens": output
    }


def _span(time: float, prompt: int, output: int) -> dict[str, Any]:
    counts = {"gen_ai.usage.input_tokens": prompt, "gen_ai.usage.output_tokens": output}
    return {"name": "llm_request", "start_time_unix_nano": int(time * 1e9), "attributes": counts}


def _export(time: float, prompt: int, output: int) -> dict[str, Any]:
    counts = {"input_sequence_length": prompt, "output_sequence_length": output}
    metrics = {name: {"value": count, "unit": "tokens"} for name, count in counts.items()}
    return {"metadata": {"request_start_ns": int(time * 1e9), "was_cancelled": False}, "metrics": metrics}


def _ours(time: float, prompt: int, output: int) -> dict[str, Any]:
    counts = {"prompt_tokens": prompt, "output_tokens": output, "cached_tokens": 256, "shared_tokens": 256}
    who = {"conversation": f"{prompt * output:012x}", "pause_s": None, "class": "default", "tenant": None, "rank": 0}
    times = dict.fromkeys(("ttft_ms", "tpot_ms", "mean_tpot_ms", "total_ms"), 31.4)
    return {"time": _iso(time), **counts, **who, **times, "outcome": "on_time", "cause": None}


TEXTS: dict[str, Callable[[], Iterable[str]]] = {
    "CSV": _table("timestamp,prompt_tokens,output_tokens", "{},{},{}".format),
    "Vidur": _table("num_prefill_tokens,num_decode_tokens", "{1},{2}".format),
    "LiteLLM": _table(
        "request_id,call_type,prompt_tokens,completion_tokens,startTime,cache_hit,status",
        lambda t, p, o: f"r{t},acompletion,{p},{o},{_iso(t)},False,success",
    ),
    "conversations": _table("session,pause_s,prompt_tokens,output_tokens", lambda t, p, o: f"{t // 5},2,{p},{o}"),
    "OpenAI usage": _lines(lambda t, p, o: {"created": int(t), "usage": {"prompt_tokens": p, "completion_tokens": o}}),
    "agent transcript": _lines(
        lambda t, p, o: {"type": "assistant", "timestamp": _iso(t), "message": {"id": str(t), "usage": _usage(p, o)}}
    ),
    "Envoy AI Gateway": _lines(
        lambda t, p, o: {"start_time": _iso(t), "response_code": 200, "genai_tokens_input": p, "genai_tokens_output": o}
    ),
    "OpenTelemetry": _lines(_span),
    "AIPerf": _lines(_export),
    "request log": _lines(_ours),
    "JSON array": _array("[", lambda t, p, o: {"startTime": _iso(t), "prompt_tokens": p, "output_tokens": o}, "]"),
    "GuideLLM": _array(
        '{"benchmarks": [{"requests": {"successful": [',
        lambda t, p, o: {"start_time": t, "prompt_tokens": p, "output_tokens": o},
        '], "errored": [], "incomplete": []}}]}',
    ),
    "kv-cache-tester": _array(
        '{"requests": [', lambda t, p, o: {"t": t, "in": p, "out": o, "hash_ids": list(range(p // 512))}, "]}"
    ),
    "vllm bench serve": _by_field,
}
LAYOUTS = (*TEXTS, "Parquet")


def write(layout: str, path: Path) -> None:
    if layout in TEXTS:
        with path.open("w") as file:
            file.writelines(TEXTS[layout]())
        return
    import pyarrow as pa
    from pyarrow import parquet

    columns = zip(*_rows(), strict=True)
    parquet.write_table(pa.table(list(columns), ["timestamp", "prompt_tokens", "output_tokens"]), path)
