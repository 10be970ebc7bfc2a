"""The reader is sure, or it asks, and the flag that it prints settles the matter."""

import re
import shlex

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fbserve.errors import UserError
from tests.bench.test_logs import EXPECTED, FORMATS, ROWS, START, as_csv, iso, lines, plain, read

each_form = pytest.mark.parametrize("form", ["lines", "array", "csv"])


def log(write, record, form="lines", rows=ROWS):
    return write(FORMATS[form]([record(*row) for row in rows]))


def asked(path, problem):
    """The values of --columns that the refusal offers."""
    with pytest.raises(UserError, match=problem) as caught:
        read(path)
    offers = re.findall(r"--columns ('[^']*'|\S+)", str(caught.value))
    return [shlex.split(offer)[0].rstrip(".,") for offer in offers]


@each_form
@pytest.mark.parametrize(
    "lengths",
    [
        lambda p, o: {"request_length": p, "response_length": o},
        lambda p, o: {"prompt_chars": p, "completion_chars": o},
        lambda p, o: {"bytes": {"in": p, "out": o}},
        lambda p, o: {"cumulative": {"input_tokens": p, "output_tokens": o}},
        lambda p, o: {"prompt tokens (total)": p, "output tokens (total)": o},
        lambda p, o: {"prompt": "x" * p, "prompt_length": p, "output_length": o},
    ],
)
def test_lengths_that_may_be_no_tokens_of_one_request_are_asked_about(write, form, lengths):
    path = log(write, lambda t, p, o: {"time": t, **lengths(p, o)}, form)
    (columns,) = asked(path, "None is sure to count all of one request's tokens")
    assert plain(read(path, columns)) == EXPECTED


def test_an_uncached_count_is_offered_with_the_cached_ones(write):
    def record(t, p, o):
        return {"time": t, "cache_read_input_tokens": 300, "uncached_input_tokens": p - 300, "output_tokens": o}

    path = log(write, record)
    assert plain(read(path, *asked(path, "unknown layout"))) == EXPECTED


@each_form
@pytest.mark.parametrize("name", ["requests", "api_requests", "Request count", "count", "num_calls"])
def test_a_row_that_counts_several_requests_is_a_sum(write, form, name):
    assert plain(read(log(write, lambda t, p, o: {"time": t, "in": p, "out": o, name: 1}, form))) == EXPECTED
    path = log(write, lambda t, p, o: {"time": t, "in": p, "out": o, name: 1 + int(t)}, form)
    assert plain(read(path, *asked(path, "a sum of 2 requests"))) == EXPECTED


@pytest.mark.parametrize(
    "record",
    [
        lambda i: {"date": f"2026-03-0{i + 1}", "input_tokens": 9000, "output_tokens": 90},
        lambda i: {"hour": iso(2 + 3600 * i), "input_tokens": 9000, "output_tokens": 90},
        lambda i: {"bucket_start": iso(2 + 60 * i), "input_tokens": 9000, "output_tokens": 90},
        lambda i: {"start": START + 2 + 60 * i, "end": START + 62 + 60 * i, "input": 9000, "output": 90},
        lambda i: {"Time": iso(2 + 300 * i), "input_tokens": 90_000, "output_tokens": 9000},
    ],
)
def test_rows_on_whole_minutes_may_be_sums_over_periods(write, record):
    path = write(as_csv(map(record, range(4))))
    assert len(read(path, *asked(path, "look like sums over periods")).requests) == 4


def test_a_log_whose_seconds_a_spreadsheet_dropped_is_no_sum(write):
    assert len(read(write("time,in,out\n5/13/2026 8:30,900,70\n5/13/2026 8:31,900,70\n")).requests) == 2


@each_form
@pytest.mark.parametrize(
    "times",
    [
        lambda t: {"timestamp": iso(t + 9 - t * t / 4), "request": {"start_time": iso(t)}},
        lambda t: {"created_at": iso(t + 30 - t), "received_at": iso(t)},
        lambda t: {"created_at": iso(t), "started_at": iso(2 * t)},
        lambda t: {"finished_at": iso(2 * t), "enqueued": iso(t)},
        lambda t: {"timestamp": iso(t), "session_started_at": iso(t / 2), "user": {"created_at": iso(t / 3)}},
        lambda t: {"timestamp": iso(t), "created": START + int(t)},
        lambda t: {"run": "trace_0001", "version": "2024-06-01", "enqueued": iso(t)},
        lambda t: {"time": 0.3, "arrival_time": t},
    ],
)
def test_of_several_times_the_arrival_is_taken(write, form, times):
    assert plain(read(log(write, lambda t, p, o: {**times(t), "in": p, "out": o}, form))) == EXPECTED


@pytest.mark.parametrize("names", [["finished_at"], ["end_time", "updated_at"], ["seen_at", "saved_at"]])
def test_a_time_that_may_be_no_arrival_is_asked_about(write, names):
    path = log(write, lambda t, p, o: {**dict.fromkeys(names, iso(t)), "in": p, "out": o})
    named, none = asked(path, f"when a request arrived. It could be {', '.join(names)}")
    assert plain(read(path, named)) == EXPECTED
    assert "Poisson" in read(path, none).notes[-1]


@each_form
@pytest.mark.parametrize(
    "usage",
    [
        lambda p, o: {"completion_tokens": o, "details": {"reasoning_tokens": 7}},
        lambda p, o: {"completion_tokens": o, "reasoning_tokens": 7, "total_tokens": p + o},
        lambda p, o: {"completion_tokens": o - 7, "details": {"reasoning_tokens": 7}, "total_tokens": p + o},
        lambda p, o: {"completion_tokens": o - 20, "thinking_tokens": 20},
    ],
)
def test_reasoning_counts_once_in_the_output(write, form, usage):
    assert plain(read(log(write, lambda t, p, o: {"time": t, "prompt_tokens": p, **usage(p, o)}, form))) == EXPECTED


def test_a_total_that_the_parts_fall_short_of_is_asked_about(write):
    path = log(write, lambda t, p, o: {"time": t, "in": p, "out": o - 9, "hidden": 9, "total_tokens": p + o})
    parts, ignored = asked(path, "total_tokens is not the sum of in and out")
    assert plain(read(path, parts.replace("MORE", "hidden"))) == EXPECTED
    assert read(path, ignored).requests[0].output == 81


@pytest.mark.parametrize("name", ["cache_read_tokens", "prefix_len"])
@pytest.mark.parametrize("prompt", ["input_tokens", "tokensIn"])
def test_whether_an_input_counts_the_cache_is_asked_unless_the_numbers_show_it(write, prompt, name):
    path = log(write, lambda t, p, o: {"time": t, prompt: p, name: 300, "output_tokens": o})
    within, beside = asked(path, f"nothing tells whether {prompt} counts the tokens of {name}")
    assert [read(path, columns).requests[0].prompt for columns in (within, beside)] == [800, 1100]
    varied = write(lines({"time": t, "input_tokens": 800, name: 700 + t, "output_tokens": 9} for t in range(20)))
    assert {request.prompt for request in read(varied).requests} == {800}


def test_what_a_files_end_shows_holds_for_its_start(write):
    rows = ({"time": t, "prompt_tokens": 900 if t < 2000 else 5, "cached_tokens": 600, "out": 9} for t in range(3000))
    assert {request.prompt for request in read(write(lines(rows))).requests} == {1500, 605}


def test_two_usual_names_for_a_length_must_agree(write):
    path = log(write, lambda t, p, o: {"time": t, "prompt_tokens": p, "input_tokens": 5, "context_tokens": 7, "out": o})
    assert plain(read(path, *asked(path, "could be prompt_tokens or input_tokens"))) == EXPECTED


FORMS = {
    "plain": str,
    "a decimal": "{:.1f}".format,
    "three decimals": "{:.3f}".format,
    "three after a comma": lambda n: f"{n:.3f}".replace(".", ","),
    "commas": "{:,}".format,
    "points": lambda n: f"{n:,}".replace(",", "."),
    "both": "{:,.2f}".format,
}


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)
@given(st.lists(st.integers(1, 3000) | st.integers(1, 200).map(lambda n: 1000 * n), min_size=2, max_size=6), st.data())
def test_a_columns_numbers_are_read_in_one_form_or_asked_about(write, counts, data):
    form = FORMS[data.draw(st.sampled_from(sorted(FORMS)))]
    rows = [f"{t};{form(count)};{form(1234)}" for t, count in enumerate(counts)]
    try:
        assert [request.prompt for request in read(write("\n".join(["time;in;out", *rows]))).requests] == counts
    except UserError as error:
        assert "Save the counts without decimals" in str(error)
        assert all(form(count).endswith("000") for count in counts)


def test_a_column_of_decimals_has_no_thousands_and_times_may(write):
    with pytest.raises(UserError, match=r":3: '1\.234' is not a token count"):
        read(write("time,in,out\n0,1450.000,9\n1,1.234,9\n"))
    times = read(write('arrival_ms,in,out\n250,9,9\n"1,750",9,9\n"4,000",9,9\n')).requests
    assert [request.time for request in times] == [0, 1.5, 3.75]


def test_every_row_of_a_table_that_is_no_request_is_counted(write):
    header, rows = "tenant,time,in,out", [f"{name},{t},{p},{o}" for name, (t, p, o) in zip(("sum", "#a", "sum"), ROWS)]  # noqa: B905
    table = [header, "# made in May", rows[0], header, ",,,", *rows[1:], "Mean,2,800,60", "Total,,2400,180"]
    trace = read(write("\n".join(table)))
    assert (plain(trace), trace.skipped_why) == (EXPECTED, "1 of comment, 2 of totals, 1 that repeat the header")


def test_an_unknown_log_lists_a_rows_own_fields_and_not_those_of_its_lists(write):
    path = log(write, lambda t, p, o: {"a": p, "b": o, "steps": [{"kind": "x", "at": t}] * 3})
    with pytest.raises(UserError, match=r"with the fields: a, b\."):
        read(path)
