"""Other tools' logs: each layout in each format."""

import contextlib
import csv
import gzip
import io
import json
import random
import sys
from datetime import UTC, datetime
from itertools import pairwise, takewhile

import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyarrow import parquet

from fbserve.bench.prompts import Prompts
from fbserve.errors import UserError
from fbserve.traces import sharing
from fbserve.traces.catalog import load_trace
from fbserve.traces.formats import documents, text
from fbserve.traces.layouts import LAYOUTS
from fbserve.traces.matching import parse_columns
from fbserve.traces.request import Request
from tests.support import ROOT, fbserve_json

LOGS = ROOT / "tests/inputs/logs"
START = 1772495998  # two seconds before a midnight
ROWS = [(0.25, 800, 90), (1.75, 1200, 30), (4.0, 400, 60)]
EXPECTED = [(0.0, 800, 90), (1.5, 1200, 30), (3.75, 400, 60)]
SIMULATE = ("simulate", "--profile", "qwen3-14b-h20", "--systems", "vanilla", "--rate", "0.2", "--trace")


def read(path, columns=None, size=5000):
    return load_trace(str(path), size, columns=columns and parse_columns(columns))


def plain(trace):
    return [(pytest.approx(r.time, abs=1e-5), r.prompt, r.output) for r in trace.requests]


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def moment(seconds):
    return datetime.fromtimestamp(START + seconds, UTC)


def iso(seconds):
    return moment(seconds).isoformat()


def nanos(seconds):
    return START * 10**9 + int(seconds * 1e9)


SAMPLES = {
    "agent-session.json": (3, 800, 60, 0),
    "agent-transcript.jsonl": (3, 800, 60, 3),
    "aiperf-profile-export.jsonl": (3, 800, 60, 0),
    "cache-read-tokens.jsonl": (3, 21000, 60, 0),
    "cached-tokens-detail.jsonl": (3, 8000, 60, 0),
    "envoy-ai-gateway.jsonl": (3, 800, 60, 0),
    "guidellm.json": (3, 800, 60, 0),
    "json-array.json": (3, 800, 60, 0),
    "lengths-only.csv": (3, 800, 60, 0),
    "litellm-cache-hit.csv": (3, 800, 60, 2),
    "one-failed-line.jsonl": (3, 800, 60, 1),
    "otel-spans.jsonl": (3, 800, 60, 0),
    "overnight-gap.csv": (30, 800, 60, 0),
    "stray-epoch-zero.jsonl": (29, 800, 60, 1),
    "vllm-bench-detailed.json": (3, 800, 60, 1),
    "whole-blocks-only.jsonl": (3, 1730, 20, 0),
}


# What the line that says how a file was read, or else its refusal, must hold.
SAID = {
    "bedrock.jsonl": "4 requests at 0.5 a second: mean prompt 2,700, mean output 100, 33.3% cached",
    "byte-lengths.jsonl": "no token counts",
    "gemini-cli-rewritten.jsonl": "4 requests at 0.1 a second: mean prompt 9,000, mean output 100",
    "gemini-cli-thoughts.jsonl": "12 requests at 0.1 a second: mean prompt 11,300, mean output 500",
    "langfuse-agent.jsonl": "skipped 4 of parent spans. 4 requests",
    "new-api-cache.jsonl": "4 requests at 0.1 a second: mean prompt 9,000, mean output 100, 72.2% cached",
    "otlp-stream-unset.json": "4 requests at 0.265 a second",
    "otlp-two-conventions.json": "no row. 8 requests at 0.391 a second: mean prompt 1,000, mean output 200, 80.0%",
    "pi-end-times.jsonl": "4 requests at 0.1 a second: mean prompt 9,000",
    "helicone.csv": "skipped 1 failed. 4 requests at 0.75 a second: mean prompt 700, mean output 60",
    "langfuse-reasoning.jsonl": "4 requests at 0.5 a second: mean prompt 800, mean output 1,000, 75.0% cached",
    "langfuse-times.jsonl": "5 requests at 1 a second: mean prompt 700, mean output 60",
    "otlp-stray-timestamp.json": "1 of other events. 4 requests at 0.5 a second: mean prompt 900, mean output 70",
    "prefix-beside-input.csv": "6 turns in 2 conversations: mean prompt 5,467, mean output 100, 65.2% cached",
    "rounds-with-events.jsonl": "4 requests at 0.1 a second: mean prompt 5,750, mean output 120, 71.7% cached",
    "tenant-first.csv": "skipped no row. 4 requests: mean prompt 800, mean output 60",
    "three-decimals.csv": "3 requests at 0.833 a second: mean prompt 1,000, mean output 150",
    "usage-buckets.csv": ":2: the row is a sum of 30 requests",
}


def said(path, columns=None):
    try:
        return read(path, columns).reading
    except UserError as error:
        return str(error)


@pytest.mark.parametrize("path", sorted(LOGS.iterdir()), ids=lambda path: path.name)
def test_each_sample_gives_its_right_value(path):
    if path.name in SAID:
        assert SAID[path.name] in said(path)
        return
    figures = read(path).summary()
    assert tuple(figures[key] for key in ("requests", "mean_prompt", "mean_output", "skipped")) == SAMPLES[path.name]


def test_tracelabs_waits_are_milliseconds_after_a_round_and_its_rounds_may_be_in_any_order(write):
    header, *rows = (LOGS / "prefix-beside-input.csv").read_text().replace("session_id", "id").splitlines()
    second, first = read(write("\n".join([header, *rows[::-1]]))).conversations
    assert [turn[:2] for turn in first] == [(0, 4000), (0.5, 4400), (0.8, 4700)]
    assert [turn.pause for turn in second] == [0, 0.4, 0.9]


@pytest.mark.parametrize(
    ("name", "hit_rate"),
    [("cache-read-tokens.jsonl", 41 / 63), ("cached-tokens-detail.jsonl", 0.976), ("whole-blocks-only.jsonl", 0.395)],
)
def test_cached_tokens_are_hits_in_the_simulator(name, hit_rate):
    result = fbserve_json(*SIMULATE, LOGS / name)
    assert result["runs"][0]["prefix_hit_rate"] == pytest.approx(hit_rate, abs=0.001)
    assert result["trace"]["cached_share"] == pytest.approx(hit_rate, abs=0.001)


def test_the_samples_times():
    assert read(LOGS / "whole-blocks-only.jsonl").block_tokens == 64
    assert [r.time for r in read(LOGS / "stray-epoch-zero.jsonl").requests] == [t for t in range(30) if t != 7]
    night, unknown = read(LOGS / "overnight-gap.csv"), read(LOGS / "lengths-only.csv")
    assert [r.time for r in night.requests] == list(range(0, 120, 4))
    assert "Closed 1 long gap(s) with no requests, of up to 23:59:04" in night.notes[-1]
    assert "arrivals are Poisson" in unknown.notes[-1]


def test_one_line_says_how_the_file_was_read():
    assert read(LOGS / "litellm-cache-hit.csv").reading == (
        "Read litellm-cache-hit.csv as LiteLLM (time=startTime, prompt=prompt_tokens, output=completion_tokens); "
        "skipped 1 answered from a gateway's cache, 1 without both lengths. "
        "3 requests at 0.519 a second: mean prompt 800, mean output 60, 0.0% cached."
    )


# A record of each layout that counts cached tokens, for a time, a prompt, an output and a cached part.
RECORDS = {
    "OpenAI usage": lambda t, p, o, c: {
        "created_at": START + t,
        "usage": {"input_tokens": p, "output_tokens": o, "input_tokens_details": {"cached_tokens": c}},
    },
    "Anthropic usage": lambda t, p, o, c: {
        "ts": (START + t) * 1000,
        "usage": {"inputTokens": p - c - 1, "cacheReadInputTokens": c, "cacheWriteInputTokens": 1, "outputTokens": o},
    },
    "Gemini usage": lambda t, p, o, c: {
        "createTime": iso(t),
        "usageMetadata": {
            "promptTokenCount": p,
            "candidatesTokenCount": o - 7,
            "thoughtsTokenCount": 7,
            "cachedContentTokenCount": c,
        },
    },
    "LiteLLM": lambda t, p, o, c: {
        "call_type": "anthropic_messages",
        "created_at": iso(60),
        "startTime": iso(t),
        "prompt_tokens": p,
        "completion_tokens": o,
        "metadata": {"usage_object": {"prompt_tokens": p, "cache_read_input_tokens": c}},
    },
    "GuideLLM": lambda t, p, o, c: {
        "info": {"status": "completed", "error": None, "timings": {"request_start": START + t}},
        "output": "some text",
        "input_metrics": {"text_tokens": p, "cached_tokens": c},
        "output_metrics": {"text_tokens": o, "cached_tokens": None},
        "request_start_time": START + t,
        "prompt_tokens": p,
        "cached_tokens": c,
        "output_tokens": o,
    },
    "AIPerf": lambda t, p, o, c: {
        "metadata": {"request_start_ns": nanos(t), "was_cancelled": False},
        "metrics": {
            "input_sequence_length": {"value": p, "unit": "tokens"},
            "output_sequence_length": {"value": o, "unit": "tokens"},
            "usage_prompt_cache_read_tokens": {"value": c, "unit": "tokens"},
        },
    },
    "OpenTelemetry gen_ai": lambda t, p, o, c: {
        "start_time": iso(t),
        "attributes": {
            "gen_ai.usage.input_tokens": p,
            "gen_ai.usage.cache_read.input_tokens": c,
            "gen_ai.usage.output_tokens": o,
        },
    },
    "OpenInference": lambda t, p, o, c: {
        "start_time": iso(t),
        "attributes": {
            "job.began.timestamp": iso(0),
            "llm.token_count.prompt": p,
            "llm.token_count.prompt_details.cache_read": c,
            "llm.token_count.completion": o,
        },
    },
    "Langfuse": lambda t, p, o, c: {
        "created_at": iso(60),
        "start_time": iso(t),
        "level": "DEFAULT",
        "cost_details": {"input": 1, "output": 2},
        "usage_details": {
            "input": p - c - 5,
            "input_cache_read": c,
            "input_audio": 5,
            "output": o - 7,
            "output_reasoning": 7,
        },
    },
    "Helicone": lambda t, p, o, c: {
        "response_created_at": iso(60),
        "request_created_at": iso(t),
        "response_status": 200,
        "cache_reference_id": "00000000-0000-0000-0000-000000000000",
        "prompt_tokens": p - c,
        "prompt_cache_read_tokens": c,
        "completion_tokens": o - 7,
        "reasoning_tokens": 7,
        "total_tokens": p - c + o - 7,
    },
    "Bedrock": lambda t, p, o, c: {
        "timestamp": iso(t),
        "input": {"inputTokenCount": p - c - 1, "cacheReadInputTokenCount": c, "cacheWriteInputTokenCount": 1},
        "output": {
            "outputTokenCount": o,
            "outputBodyJson": {"usage": {"input_tokens": p - c - 1, "cache_read_input_tokens": c, "output_tokens": o}},
        },
    },
    "TraceLab rounds": lambda t, p, o, c: {
        "input_tokens_total": p,
        "prefix_tokens": c,
        "output_tokens": o,
        "timing_events": [
            {"event_type": kind, "timestamp": iso(t + after)}
            for kind, after in (("tool_result", -p / 100), ("tool_result", 0), ("text", o), ("user_message", 99))
        ],
    },
    "Codex session": lambda t, p, o, c: {
        "timestamp": iso(t),
        "payload": {
            "info": {
                "total_token_usage": {"input_tokens": 9 * p, "output_tokens": 9 * o, "total_tokens": 9 * (p + o)},
                "last_token_usage": {"input_tokens": p, "cached_input_tokens": c, "output_tokens": o},
            }
        },
    },
    "common names": lambda t, p, o, c: {
        "started_at": int((START + t) * 1000),
        "request": {"size": 5},
        "ai": {"proxy": {"usage": {"prompt_token": p, "completion_token": o, "prompt_cache_hit_tokens": c}}},
    },
}


def flat(record, prefix=""):
    return {
        name: cell
        for key, value in record.items()
        for name, cell in (flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}).items()
    }


def as_csv(records):
    rows, file = list(map(flat, records)), io.StringIO()
    writer = csv.DictWriter(file, list({key: 0 for row in rows for key in row}))
    writer.writeheader()
    writer.writerows({key: json.dumps(v) if isinstance(v, list) else v for key, v in row.items()} for row in rows)
    return file.getvalue()


def as_parquet(records):
    file = io.BytesIO()
    parquet.write_table(pa.Table.from_pylist(records), file)
    return file.getvalue()


FORMATS = {
    "lines": lines,
    "array": json.dumps,
    "indented, in UTF-16": lambda records: json.dumps(records, indent=1).encode("utf-16"),
    "objects one after another": lambda records: "\n".join(json.dumps(each, indent=1) for each in records),
    "wrapped and gzipped": lambda records: gzip.compress(
        json.dumps({"rate": float("inf"), "tags": [{"a": 1}], "hits": {"rows": records}}).encode()
    ),
    "a document on each line": lambda records: lines({"data": [each]} for each in records),
    "csv": as_csv,
    "parquet": as_parquet,
}


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("layout", RECORDS)
def test_each_layout_reads_the_same_in_each_format(write, layout, form):
    trace = read(write(FORMATS[form]([RECORDS[layout](*row, 192) for row in ROWS]), "log"))
    assert (plain(trace), [request.reused for request in trace.requests]) == (EXPECTED, [192] * 3)
    assert f" as {layout} (" in trace.reading


def test_every_layout_is_in_the_manual():
    page = (ROOT / "docs/traces.md").read_text()
    assert [layout.name for layout in LAYOUTS if layout.name.lower() not in page.lower()] == []


def test_spans_as_the_collector_writes_them(write):
    def span(t, p, o, code=0):
        counts = {"gen_ai.usage.input_tokens": p, "gen_ai.usage.output_tokens": o}
        attributes = [{"key": key, "value": {"intValue": str(value)}} for key, value in counts.items()]
        return {"startTimeUnixNano": str(nanos(t)), "attributes": attributes, "status": {"code": code}}

    spans = [{"startTimeUnixNano": "5", "attributes": []}, *(span(*row) for row in ROWS), span(5, 9, 9, code=2)]
    trace = read(write(lines({"resourceSpans": [{"scopeSpans": [{"spans": [each]}]}]} for each in spans)))
    assert (plain(trace), trace.skipped_why) == (EXPECTED, "1 failed, 1 of other events")


def test_a_result_file_counts_the_requests_that_it_lists_apart(write):
    served = [RECORDS["GuideLLM"](*row, 0) for row in ROWS]
    requests = {"errored": served * 2, "successful": served, "incomplete": served[:1]}
    benchmark = {"start_time": START, "data": {"prompt_tokens": 5, "output_tokens": 5}, "requests": requests}
    trace = read(write(json.dumps({"benchmarks": [benchmark]})))
    assert (plain(trace), trace.skipped) == (EXPECTED, 7)


def test_a_documents_totals_are_no_request_and_a_title_in_brackets_is_no_json(write):
    requests = [{"t": t, "in": p, "out": o} for t, p, o in ROWS]
    assert (
        plain(read(write(json.dumps({"date": iso(0), "totals": {"input": 9, "output": 9}, "requests": requests}))))
        == EXPECTED
    )
    assert plain(read(write("[Export of May]\n" + as_csv(requests)))) == EXPECTED


def test_a_gateways_whole_count_beside_anthropics_is_not_added_to_it(write):
    def record(t, p, o):
        return {
            "time": t,
            "prompt_tokens": p,
            "usage": {"input_tokens": 9, "cache_read_input_tokens": p - 9, "output_tokens": o},
        }

    assert plain(read(write(lines(record(*row) for row in ROWS)))) == EXPECTED


def read_usage(write, usage, **others):
    trace = read(write(lines({"time": t, **others, "counts": usage(p, o)} for t, p, o in ROWS)))
    assert plain(trace) == EXPECTED
    return [request.reused for request in trace.requests]


@pytest.mark.parametrize(
    ("name", "hit"),
    [(name, 192) for name in ("prompt_cache_read_tokens", "native_tokens_cached", "cacheReads", "KV_CACHE_HIT_TOKENS")]
    + [(name, 0) for name in ("cache_miss_tokens", "non_cached_tokens", "cached_token_cost", "kv_cache_tokens")],
)
def test_a_cached_count_is_known_by_its_words(write, name, hit):
    assert read_usage(write, lambda p, o: {"prompt_tokens": p, "output_tokens": o, name: 192}) == [hit] * 3


@pytest.mark.parametrize("name", ["cache_read_input_tokens", "cached_tokens"])
@pytest.mark.parametrize("apart", [0, 192], ids=["in the prompt", "beside it"])
def test_a_total_settles_whether_the_prompt_counts_the_cache(write, name, apart):
    def usage(p, o):
        return {"input_tokens": p - apart, name: 192, "output_tokens": o, "total_tokens": p + o}

    assert read_usage(write, usage) == [192] * 3


@pytest.mark.parametrize("total", [lambda rest: rest, lambda rest: None, lambda rest: "many", lambda rest: 99_999])
def test_a_total_that_leaves_the_cache_out_or_says_nothing_misleads_no_one(write, total):
    def usage(p, o):
        rest = p - 384
        return {"input_tokens": rest, "cache_read_input_tokens": 384, "output_tokens": o, "total": total(rest + o)}

    assert read_usage(write, usage) == [384] * 3


def test_a_text_or_a_cost_of_the_same_name_gives_way_to_the_count(write):
    others = {"input": "Hello", "output": "Hi", "cost": {"input": 0.002, "output": 0.01}}
    assert read_usage(write, lambda p, o: {"input": p, "output": o}, **others) == [0] * 3


def test_arrays_for_each_field_are_read_in_step(write):
    count = 3000
    result = {
        "input_lens": list(range(1, count + 1)),
        "output_lens": [5] * count,
        "itls": [[0.1, 0.2]] * count,
        "start_times": list(range(count)),
        "errors": [""] * (count - 1) + ["refused"],
    }
    assert plain(read(write(json.dumps(result)))) == [(i, i + 1, 5) for i in range(count - 1)]
    with pytest.raises(UserError, match="differ in length"):
        read(write(json.dumps(result | {"output_lens": [5] * 700})))


@pytest.mark.parametrize("piece", [1, 1 << 15])
def test_a_transcripts_lines_of_one_message_are_one_request(write, monkeypatch, piece):
    monkeypatch.setattr(text, "PIECE", piece)
    records = []
    for t, p, o in ROWS:
        for so_far in (1, o):
            usage = {"input_tokens": 2, "cache_creation_input_tokens": p - 2, "output_tokens": so_far}
            records.append({"type": "assistant", "timestamp": iso(t), "message": {"id": f"m{t}", "usage": usage}})
            result = {"status": "failed", "usage": {"input_tokens": 9, "output_tokens": 9}}
            records.append({"type": "user", "timestamp": iso(t), "toolUseResult": result})
    trace = read(write(lines(records)))
    assert (plain(trace), trace.skipped_why) == (EXPECTED, "6 of other events, 3 that repeat a request")


TIMES = {
    "date,time": lambda d: f"{d:%Y-%m-%d},{d:%H:%M:%S.%f}",
    "Time,Day": lambda d: f"{d:%I:%M:%S.%f %p},{d:%d.%m.%Y}",
    "start_date,start_clock,end_date,end_clock": lambda d: f"{d:%Y-%m-%d},{d:%T.%f},2026-04-01,10:00:00",
    "year,month,day,hour,minute,second": lambda d: f"{d:%Y,%m,%d,%H,%M,%S.%f}",
    "date,hour,minute,second,millisecond": lambda d: f"{d:%Y-%m-%d,%H,%M,%S},{d.microsecond // 1000}",
    "ts.seconds,ts.nanos": lambda d: f"{int(d.timestamp())},{d.microsecond * 1000 or ''}",
    "time,date": lambda d: f"0.7,{d.isoformat()}",
    "Timestamp": lambda d: d.timestamp() / 86400 + 25569,
    "logged_at": lambda d: d.isoformat(),
    "timestamp": lambda d: int(d.timestamp() * 1e6),
    "arrival_ms": lambda d: int((d.timestamp() - START) * 1e3),
}


@pytest.mark.parametrize("header", TIMES)
def test_a_time_in_any_columns_and_unit_across_midnight(write, header):
    rows = [f"{TIMES[header](moment(t))},{p},{o}" for t, p, o in ROWS]
    assert plain(read(write("\n".join([f"{header},input,output", *rows])))) == EXPECTED


@pytest.mark.parametrize(
    ("mark", "reason"),
    [
        ({"status": "failure"}, "failed"),
        ({"response": {"status": 503}}, "failed"),
        ({"error": {"message": "out of memory"}}, "failed"),
        ({"success": False, "prompt_tokens": "unknown"}, "failed"),
        ({"status_code": 499}, "cancelled"),
        ({"was_cancelled": True}, "cancelled"),
        ({"cached": True}, "answered from a gateway's cache"),
        ({"cache": {"cache_status": "Hit"}}, "answered from a gateway's cache"),
        ({"run_type": "chain"}, "of parent spans"),
        ({"span_kind": "CLIENT", "attributes": {"gen_ai.operation.name": "invoke_agent"}}, "of parent spans"),
        ({"usage": {"unit": "CHARACTERS"}}, "not counted in tokens"),
        ({"output_tokens": None}, "without both lengths"),
        ({"output_tokens": -1}, "without both lengths"),
        ({"response_status": -3}, "failed"),
        ({"prompt_tokens": None, "cached_tokens": 700}, "without both lengths"),
        *(({"time": odd}, "with an impossible time") for odd in (None, 0, "0001-01-01T00:00:00Z", "9999-12-31 00:00")),
    ],
    ids=str,
)
@pytest.mark.parametrize("form", ["lines", "array", "csv"])
def test_a_row_that_is_no_request_is_skipped_wherever_it_is(write, form, mark, reason):
    records = [{"time": iso(t), "prompt_tokens": 800, "output_tokens": 60} for t in range(1500)]
    for place in (0, 1400):
        trace = read(write(FORMATS[form]([*records[:place], records[0] | mark, *records[place:]])))
        assert (len(trace.requests), trace.requests[-1][:3]) == (1500, (1499, 800, 60))
        assert f"skipped 1 {reason}." in trace.reading


def test_a_field_that_appears_late_is_read_and_so_is_a_second_spelling(write):
    old = [{"created": START + t, "usage": {"prompt_tokens": 900, "completion_tokens": 9}} for t in range(2000)]
    usage = {"input_tokens": 100, "cache_read_input_tokens": 800, "output_tokens": 9}
    trace = read(write(lines([*old, {"created": START + 2000, "usage": usage}, old[0] | {"created": START + 2001}])))
    assert [request[1:3] for request in trace.requests] == [(900, 9)] * 2002
    assert trace.requests[2000].reused == 800


def test_cached_tokens_that_outnumber_the_prompts_are_counted_beside_them(write):
    trace = read(write("time,input,output,cache_read_tokens\n0,4,9,5000\n1,6000,9,5000\n"))
    assert [request.prompt for request in trace.requests] == [5004, 11000]


def test_counts_in_a_column_of_json(write):
    rows = [{"time": t, "usage": json.dumps({"prompt_tokens": p, "completion_tokens": o})} for t, p, o in ROWS]
    assert plain(read(write(as_csv(rows)))) == EXPECTED


def test_a_layout_without_its_own_time_takes_any_usual_one(write):
    trace = read(write(lines({"arrival": t, "input_lens": p, "output_lens": o} for t, p, o in ROWS)))
    assert plain(trace) == EXPECTED


def test_bursts_are_no_gaps(write):
    times = [60 * burst + i / 1000 for burst in range(5) for i in range(100)]
    trace = read(write(lines({"time": START + t, "input": 9, "output": 9} for t in times)))
    assert trace.requests[-1].time == pytest.approx(times[-1])


@pytest.mark.parametrize("columns", ["time=w,prompt=n.a+n.b,output=n.c", "timestamp=W, input_tokens=a+b, output=c"])
@pytest.mark.parametrize("form", FORMATS)
def test_an_unknown_layout_lists_its_fields_and_columns_names_them(write, form, columns):
    path = write(FORMATS[form]([{"w": t, "n": {"a": p - 1, "b": 1, "c": o}} for t, p, o in ROWS]), "log")
    with pytest.raises(UserError, match=r"unknown layout, with the fields: .*n\.a, n\.b, n\.c.*--columns"):
        read(path)
    with pytest.raises(UserError, match=r"--columns names 'n\.cc', which is no field"):
        read(path, "prompt=n.a,output=n.cc")
    assert plain(read(path, columns)) == EXPECTED


def test_a_field_that_only_looks_like_a_mark_can_be_left_unread(write):
    path = write(as_csv({"time": t, "input": p, "output": o, "error": 0.02} for t, p, o in ROWS))
    with pytest.raises(UserError, match=r"no served request, read as .*skipped 3 failed"):
        read(path)
    assert plain(read(path, "error=")) == EXPECTED


def test_two_fields_that_fit_as_well_must_agree(write):
    path = write(
        lines({"time": t, "a": {"input_tokens": 9}, "b": {"input_tokens": p}, "output": o} for t, p, o in ROWS)
    )
    with pytest.raises(UserError, match=r":1: the prompt could be a\.input_tokens or b\.input_tokens"):
        read(path)
    assert plain(read(path, "prompt=b.input_tokens")) == EXPECTED


GOOD = json.dumps({"time": 1, "input": 9, "output": 9})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[" * 1_000_000, ":1: the JSON is nested over 200 deep"),
        (f'{GOOD}\n{{"a": {"[" * 9999}{"]" * 9999}}}\n', ":2: the JSON is nested over 200 deep"),
        (f'[{f"{GOOD}," * 9999}{{"a": {"[" * 999}', "nested over 200 deep"),
        (f'[{f"{GOOD}," * 999}{{"text": "{"x" * 2_000_000}"}}]', "a JSON record is over 1 MB"),
        (f"[{GOOD},\n{GOOD}", "damaged or cut short, by line 2"),
        (f"[{GOOD}, {GOOD.replace('9', '-9')}]", ": row 2: the length -9 is negative"),
        ("[]", "unknown layout, with the fields: none"),
        (b"PAR1" + bytes(99), "the Parquet file is damaged"),
        (b"PK\x03\x04" + bytes(99), "a zip archive or a workbook"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_a_file_past_a_limit_or_damaged_is_refused(write, monkeypatch, content, message):
    monkeypatch.setattr(documents, "MAX_RECORD", 1_000_000)
    with pytest.raises(UserError, match=message):
        read(write(content))


def test_a_file_past_the_size_limit_is_refused_unread(write):
    with (path := write("")).open("wb") as file:
        file.truncate(text.MAX_FILE + 1)
    with pytest.raises(UserError, match="at most 20 GB"):
        read(path)


def test_parquet_with_its_own_times_and_without_the_extra(write, monkeypatch):
    path = write(as_parquet([{"time": moment(t), "input": p, "output": o} for t, p, o in ROWS]))
    assert plain(read(path)) == EXPECTED
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(UserError, match=r"pip install '\.\[parquet\]'"):
        read(path)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=300)
@given(
    st.sampled_from(sorted(SAMPLES | SAID)),
    st.integers(0, 400),
    st.sampled_from([*'"{}[],:\n-9e.\\', "null", "\0", ""]),
)
def test_a_damaged_log_gives_valid_requests_or_a_clear_error(write, name, position, damage):
    data = (LOGS / name).read_text()
    with contextlib.suppress(UserError):
        trace = read(write(data[:position] + damage + data[position + 1 :]))
        assert all(r.time >= 0 and 0 <= r.reused <= r.prompt and r.prompt and r.output for r in trace.requests)


def in_common(first, second):
    return len(list(takewhile(lambda pair: pair[0] == pair[1], zip(first, second, strict=False))))


@given(st.lists(st.tuples(st.integers(2, 900), st.integers(0, 900), st.sampled_from(["", "a", "b"])), min_size=2))
def test_the_prompts_that_are_sent_share_what_was_cached(rows):
    counted = [Request(i, prompt, 1, reused=min(cached, prompt - 1)) for i, (prompt, cached, _) in enumerate(rows)]
    requests, maker = sharing.with_cached(counted, [row[2] for row in rows]), Prompts()
    sent = list(map(maker.make, requests))
    assert all(first.time <= second.time for first, second in pairwise(requests))
    for index, logged in enumerate(counted, len(requests) - len(counted)):
        shared = max((in_common(sent[index], earlier) for earlier in sent[:index]), default=0)
        assert logged.reused - 1 <= shared <= logged.reused + 2  # an answer's token is not sent; chance adds some


def test_system_prompts_of_many_lengths_are_one_text_that_the_first_request_brought(write):
    rows = [{"time": t, "session": t + 1, "input": 9000 + t, "output": 9, "cached_tokens": 64 * t} for t in range(9)]
    trace, maker = read(write(lines(rows + [row | {"time": 99, "cached_tokens": 8960} for row in rows]))), Prompts()
    first, *others = map(maker.make, trace.requests[:9])
    assert ([in_common(first, each) // 64 for each in others], trace.lead) == (list(range(1, 9)), ())


@pytest.mark.parametrize("with_ids", [True, False])
def test_conversations_share_their_system_prompt_and_no_more(write, with_ids):
    draw, rows = random.Random(0), []
    for session in range(8):
        prompt, cached = 3000 + 1700 * session, 2048
        for turn in range(6):
            rows.append({"time": turn * 10 + session, "input": prompt, "output": 50, "cached_tokens": cached})
            rows[-1] |= {"session": session + 1} if with_ids else {}
            prompt, cached = prompt + draw.randint(100, 250), prompt // 16 * 16
    trace, maker = read(write(lines(rows))), Prompts()
    for fitted in (trace, trace.fitted_to(8000)):
        last = [maker.make(request) for request in fitted.requests[-8:]]
        assert {in_common(*pair) // 8 for pair in pairwise(last[:5])} == {int(2048 * fitted.scale) // 8}
    assert sum(request.reused for request in trace.requests) == sum(row["cached_tokens"] for row in rows)
