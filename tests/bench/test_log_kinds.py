"""Logs that would count a request twice, or misplace its time, its tokens or its way of answering."""

import json

import pytest

from fbserve.errors import UserError
from tests.bench.test_log_doubts import each_form, log
from tests.bench.test_logs import EXPECTED, FORMATS, LOGS, ROWS, START, iso, lines, plain, read


def usual(t, p, o):
    return {"time": t, "prompt_tokens": p, "completion_tokens": o}


@each_form
@pytest.mark.parametrize("name", ["id", "request_id", "responseId"])
def test_rows_of_one_id_are_one_request_with_the_first_time_and_the_last_count(write, form, name):
    rows = [usual(t + later, p, o - 5 + 10 * later) | {name: f"r{p}"} for later in (0, 0.5) for t, p, o in ROWS]
    assert plain(read(write(FORMATS[form](rows)))) == EXPECTED


def test_an_export_that_overlaps_another_counts_each_request_once(write):
    rows = [usual(n / 4, 100 + n % 7, 9) | {"id": n} for n in range(20_000)]
    trace = read(write(lines(rows + rows[5000:])), size=50_000)
    assert (len(trace.requests), trace.skipped) == (20_000, 15_000)


@each_form
@pytest.mark.parametrize("value", ["one-client", "", None])
def test_an_id_that_is_no_requests_own_merges_nothing(write, form, value):
    rows = ROWS if value else [(t, 800, o) for t, _, o in ROWS]
    assert len(read(log(write, lambda *row: usual(*row) | {"id": value}, form, rows)).requests) == 3


@pytest.mark.parametrize("order", [1, -1])
def test_a_span_whose_child_has_tokens_too_is_a_sum_whatever_its_kind(write, order):
    def span(name, parent, t, p, o):
        usage = {"gen_ai.usage.input_tokens": p, "gen_ai.usage.output_tokens": o}
        return {"span_id": name, "parent_span_id": parent, "start_time": iso(t), "attributes": usage}

    spans = [span("all", None, 0, 2400, 180), *(span(f"s{row[1]}", "all", *row) for row in ROWS)]
    assert plain(read(write(lines(spans[::order])))) == EXPECTED


@each_form
@pytest.mark.parametrize("off", [40, -40])
def test_a_total_that_does_not_add_up_is_asked_about_though_the_cached_count_is_larger(write, form, off):
    path = log(write, lambda t, p, o: usual(t, p, o) | {"cached_tokens": 300, "total_tokens": p + o + off}, form)
    with pytest.raises(UserError, match="total_tokens is not the sum"):
        read(path)
    assert plain(read(path, "total=")) == EXPECTED


def test_the_earliest_time_is_the_arrival_though_other_rows_lack_it(write):
    rows = [{"time": iso(0)}]
    rows += [usual(iso(t + 9 + p / 100), p, o) | {"call": {"ts": 1000 * (START + t)}} for t, p, o in ROWS]
    assert plain(read(write(lines(rows)))) == EXPECTED


@each_form
def test_json_that_is_written_as_text_is_read_under_any_name_but_not_in_what_was_said(write, form):
    def record(t, p, o):
        said = json.dumps({"prompt_tokens": 1, "cached_tokens": 1})
        return {"time": t, "content": said, "blob": json.dumps({"input_tokens": p, "output_tokens": o})}

    trace = read(log(write, record, form))
    assert plain(trace) == EXPECTED and "cached=" not in trace.reading


def test_bedrocks_records_are_read_from_cloudwatch_and_its_operation_tells_a_stream(write):
    records = [json.loads(each) for each in (LOGS / "bedrock.jsonl").read_text().splitlines()]
    records[1]["operation"], records[2]["operation"] = "ConverseStream", "InvokeModelWithResponseStream"
    events = [{"timestamp": 1772614805000 + 2000 * n, "message": json.dumps(each)} for n, each in enumerate(records)]
    trace = read(write(json.dumps({"events": events})))
    assert "4 requests at 0.5 a second: mean prompt 2,700" in trace.reading
    assert [each.stream for each in trace.requests] == [False, True, True, False]


def test_where_some_rows_are_marked_as_streams_the_unmarked_are_none(write):
    assert [each.stream for each in read(LOGS / "otlp-stream-unset.json").requests] == [False, True, False, True]
    rows = [usual(n / 4, 100, 9) for n in range(9000)]
    assert all(each.stream for each in read(write(lines(rows)), size=9001).requests)
    late = read(write(lines([*rows, usual(2250, 100, 9) | {"stream": True}])), size=9001)
    assert [each.stream for each in late.requests] == [False] * 9000 + [True]


def test_whole_seconds_are_no_bursts(write):
    trace = read(write(lines(usual(iso(n // 20), 100, 9) for n in range(200))))
    times = [each.time for each in trace.requests]
    assert len(set(times)) == 200 and [int(time) for time in times] == [n // 20 for n in range(200)]
    assert "spread at random" in " ".join(trace.notes)


def test_a_request_that_was_abandoned_is_replayed_with_an_answer_like_the_others(write):
    def ours(t, output, outcome, cause):
        sizes = {"prompt_tokens": 500, "output_tokens": output, "shared_tokens": 0}
        return {"time": iso(t), **sizes, "outcome": outcome, "cause": cause}

    rows = [ours(0.5, 70, "on_time", None), ours(1, 0, "late", "abandoned"), ours(2, 3, "cancelled", "client_left")]
    assert plain(read(write(lines(rows)))) == [(0, 500, 70), (0.5, 500, 70)]
