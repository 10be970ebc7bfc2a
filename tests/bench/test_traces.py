import contextlib
import gzip
import hashlib
import json
import random
import tracemalloc
from datetime import datetime, timedelta
from http.server import BaseHTTPRequestHandler

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fbserve.errors import UserError
from fbserve.traces import catalog, timeline
from fbserve.traces.catalog import SOURCES, load_trace
from fbserve.traces.formats import text as text_format
from fbserve.traces.request import Request
from fbserve.traces.trace import Trace
from tests.support.timed_server import serving

ROWS = [(0.0, 1200, 30), (1.5, 45, 7), (2.25, 800, 1500), (62.0, 9, 2)]
EXPECTED = [Request(*row) for row in ROWS]
START = datetime(2024, 5, 13, 23, 59, 30)
HEADER = "timestamp,prompt_tokens,output_tokens"


def table(header=HEADER, form="{t},{p},{o}", rows=ROWS):
    lines = [form.format(t=t, p=p, o=o, d=START + timedelta(seconds=t), ms=int(t * 1000)) for t, p, o in rows]
    return "\n".join([header, *lines, ""] if header else [*lines, ""])


SAVED = {
    "plain": table(),
    "gzip": gzip.compress(table().encode()),
    "utf-16 with tabs": table().replace(",", "\t").encode("utf-16"),
    "bom and crlf": table().replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": table().replace("\n", "\r"),
    "title in a code page": ("Café, export of May\n\n" + table()).encode("cp1252"),
    "empty rows": table().replace("\n", "\n,,\n\n"),
    "out of order": table(rows=ROWS[::-1]),
    "letter case": table("Output Length, TIME (s), Input-Length", "{o}, {t}, {p}"),
    "quoted thousands": table(form='"{t}","{p:,}","{o:,}"'),
    "continental": table(HEADER.replace(",", ";"), "{t};{p:_};{o:_}")
    .replace(".", ",")
    .replace("_2", ".2")
    .replace("_5", ".5"),
    "floats": table(form="{t},{p}.0,{o}.0"),
    "burstgpt": table("Timestamp,Session ID,Elapsed time,Model,Request tokens,Response tokens", "{t},s,1,GPT,{p},{o}"),
    "azure 2023": table("TIMESTAMP,ContextTokens,GeneratedTokens", "{d:%Y-%m-%d %H:%M:%S.%f}0,{p},{o}"),
    "azure 2024": table("TIMESTAMP,ContextTokens,GeneratedTokens", "{d}+00:00,{p},{o}"),
    "iso": table(form="{d:%Y-%m-%dT%H:%M:%S.%f}Z,{p},{o}"),
    "day first": table(form="{d:%d/%m/%Y %H:%M:%S.%f},{p},{o}"),
    "month first": table(form="{d:%m/%d/%Y %I:%M:%S.%f %p},{p},{o}"),
    "dotted": table(form="{d:%d.%m.%Y %H:%M:%S.%f},{p},{o}"),
    "month names": table(form="{d:%d %b %Y %H:%M:%S.%f},{p},{o}"),
    "jsonl": table("", '{{"timestamp": {t}, "input_length": {p}, "output_length": {o}}}'),
    "openai log": table("", '{{"created": "{d}", "usage": {{"prompt_tokens": {p}, "completion_tokens": {o}}}}}'),
}


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_trace(write, name):
    assert load_trace(str(write(SAVED[name], "trace")), 10).requests == EXPECTED


def test_a_last_line_that_is_still_being_written_is_skipped_and_counted(write):
    trace = load_trace(str(write(SAVED["jsonl"] + '{"timestamp": 7')), 10)
    assert (trace.requests, trace.skipped_why) == (EXPECTED, "1 cut short at the file's end")
    with pytest.raises(UserError, match="not a JSON object"):
        load_trace(str(write(SAVED["jsonl"] + '{"timestamp": 7,}\n')), 10)


@pytest.mark.parametrize(("encoding", "before"), [("cp1252", 1), ("utf-8", 1), ("utf-8", 20_000), ("utf-16-le", 1)])
def test_a_name_keeps_its_letters_in_each_encoding(write, encoding, before):
    text = table(f"{HEADER},tenant", "{t},{p},{o},a", [(t, 9, 9) for t in range(before)]) + "1e5,9,9,équipe\n"
    assert load_trace(str(write(text.encode(encoding))), 30_000).tenants == ["a", "équipe"]


def test_failed_requests_are_skipped_and_counted(write):
    text = table(HEADER + ",status", "{t},{p},{o},200") + "3,500,0,200\n4,,,\n5,10,10,500\n"
    trace = load_trace(str(write(text)), 10)
    assert (trace.requests, trace.skipped) == (EXPECTED, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", ":1: the file is empty"),
        (HEADER, ":1: no served request"),
        ("\nwhen,size\n1,2\n", ":2: unknown layout, with the fields: when, size. Name them with --columns"),
        ('{"a": 1}', ":1: unknown layout"),
        (SAVED["jsonl"] + '{"timestamp": 7\n{}', ":5: not a JSON object"),
        (table() + "70,-5,3\n", ":6: the length -5 is negative"),
        (table() + "70,many,3\n", ":6: 'many' is not a token count"),
        (table() + "70,5\n", ":6: the row has 2 fields"),
        (table() + "70,5,1,200\n", ":6: the row has 4 fields"),
        (table() + "nan,5,3\n", ":6: 'nan' is not a time"),
        (table() + "# a comment\n#DIV/0!,5,3\n", ":7: '#DIV/0!' is not a time"),
        (table() + "soon,5,3\n", ":6: 'soon' is not a time"),
        (table() + "2024-05-13 10:00:00,5,3\n", ":6: '2024-05-13 10:00:00' is a date, but earlier rows have numbers"),
        (f"{HEADER}\n01/02/2024 10:00,5,3\n02/02/2024 10:00,5,3\n", ":2: the date 01/02/2024 could be day first"),
        (f"{HEADER}\n7,5,3\n7,6,3\n", ":3: every request has one single timestamp"),
        (SAVED["gzip"][:-9], "damaged or cut short"),
        ("x" * 5_000_000, ":1: the line is over 4 MB"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_trace_is_refused_with_its_line(write, text, message):
    with pytest.raises(UserError) as caught:
        load_trace(str(write(text)), 10)
    assert message in str(caught.value)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(st.sampled_from(["plain", "jsonl", "day first"]), st.integers(0, 200), st.binary(min_size=1, max_size=4))
def test_a_damaged_trace_gives_valid_requests_or_a_clear_error(write, name, position, damage):
    data = SAVED[name].encode()
    with contextlib.suppress(UserError):
        requests = load_trace(str(write(data[:position] + damage + data[position:])), 10).requests
        assert all(r.time >= 0 and r.prompt > 0 and r.output > 0 for r in requests)


@pytest.mark.parametrize("size", [16, 512])
def test_the_block_size_of_prefix_ids_is_found(write, size):
    rows = [
        {"timestamp": t, "input_length": n, "output_length": 1, "hash_ids": [1] * -(-n // size)}
        for t, n in enumerate([2290, 6758, 700])
    ]
    assert load_trace(str(write("\n".join(map(json.dumps, rows)))), 10).block_tokens == size


def test_prefix_ids_written_as_floats_are_the_same_ids(write):
    text = table("", '{{"time": {t}, "input": {p}, "output": {o}, "hash_ids": [7.0, 12.0]}}')
    assert load_trace(str(write(text)), 10).requests[0].blocks == (7, 12)


def test_the_default_window_is_typical_and_another_can_be_chosen(write):
    rows = [(i * 100 if i < 50 else 5000 + i, [900, 20, 500, 600][i // 50], 10) for i in range(200)]
    path = str(write(table(rows=rows)))
    assert (load_trace(path, 50).window, load_trace(path, 50).windows) == (3, 4)
    assert {request.prompt for request in load_trace(path, 50, window=2).requests} == {20}
    with pytest.raises(UserError, match="--window 1 to 4"):
        load_trace(path, 50, window=5)


def test_memory_follows_the_window_and_row_order_does_not_matter(write, monkeypatch):
    monkeypatch.setattr(timeline, "MAX_BINS", 512)
    monkeypatch.setattr(text_format, "PIECE", 4096)
    monkeypatch.setattr(text_format, "encoding_of", lambda _: "utf-8")  # Its tables take as much, for any file.
    rows = [(i / 7, 1 + i % 911, 1 + i % 97) for i in range(30_000)]
    path = str(write(table(rows=random.Random(0).sample(rows, len(rows)))))
    tracemalloc.start()
    shuffled = load_trace(path, 100, window=77)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [request[1:3] for request in shuffled.requests] == [row[1:] for row in rows[7600:7700]]
    assert peak < 500_000  # the rows would take over 3 MB


def test_stretching_keeps_the_bursts_and_scaling_fits_the_context():
    trace = Trace("t", EXPECTED)
    assert [r.time for r in trace.at_rate(3 / 6.2)] == pytest.approx([0, 0.15, 0.225, 6.2])
    assert trace.fitted_to(4096) is trace
    fitted = trace.fitted_to(615)
    assert fitted.requests[0] == Request(0.0, 600, 15)
    assert max(r.prompt + r.output for r in fitted.requests) <= 615
    assert "scaled by 0.50" in fitted.notes[0]


class Files(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        self.server.seen.append(self.path)
        self.send_response(200)
        self.send_header("Content-Length", self.server.claims or len(self.server.data))
        self.end_headers()
        with contextlib.suppress(OSError):
            self.wfile.write(self.server.data)


@pytest.fixture
def host(monkeypatch, tmp_path):
    """Serves the named trace `burstgpt` from loopback."""
    monkeypatch.setenv("FBSERVE_CACHE_DIR", str(tmp_path))
    with serving(Files, data=table().encode(), claims=0) as server:
        digest = hashlib.sha256(server.data).hexdigest()
        monkeypatch.setitem(SOURCES, "burstgpt", SOURCES["burstgpt"]._replace(url=f"{server.url}/t.csv", sha256=digest))
        yield server


def test_a_named_trace_is_downloaded_once(host):
    for _ in range(2):
        trace = load_trace("BurstGPT", 10)
        assert (trace.name, trace.requests, trace.synthetic) == ("burstgpt", EXPECTED, False)
    assert len(host.seen) == 1


@pytest.mark.parametrize(("fault", "reason"), [({"claims": 9999}, "cut short"), ({"data": b"other"}, "checksum")])
def test_a_failed_download_leaves_no_cache_and_gives_a_labelled_stand_in(host, tmp_path, fault, reason):
    vars(host).update(fault)
    trace = load_trace("burstgpt", 5000)
    assert trace.label == "burstgpt (synthetic)"
    assert reason in trace.notes[0] and "--trace" in trace.notes[0]
    assert trace.summary()["mean_prompt"] == pytest.approx(688, abs=1)
    assert sorted(r.output for r in trace.requests)[4500] == pytest.approx(470, rel=0.05)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []


def test_a_huge_trace_is_read_only_as_far_as_needed(host, tmp_path, monkeypatch):
    host.data = table(rows=[(i, 10, 10) for i in range(100_000)]).encode()
    monkeypatch.setitem(SOURCES, "burstgpt", SOURCES["burstgpt"]._replace(huge=True))
    monkeypatch.setattr(catalog, "_HEAD_LINES", 1000)
    assert len(load_trace("burstgpt", 100).requests) == 100
    (cached,) = (tmp_path / "traces").iterdir()
    assert cached.stat().st_size < len(host.data) / 10
