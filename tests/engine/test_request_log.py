import pytest

from tests.support import eventually, fbserve_json, logged
from tests.support.server import DEVICE, EMULATED, Server, events, last_event, on, tokens

pytestmark = pytest.mark.engine


def lines_of(path, count):
    eventually(lambda: len(logged(path)) >= count)
    lines = logged(path)
    assert len(lines) == count
    return lines


def told(lines, *keys):
    return [tuple(line[key] for key in keys) for line in lines]


def test_a_day_with_the_stock_scheduler_is_recorded_and_replayed(tmp_path):
    path, first = tmp_path / "requests.jsonl", tokens(3000)
    config = {**EMULATED, "scheduler": "vllm", "ranks": 2, "api_servers": 2, "api_key": "s3cret-key"}
    config |= {"request_log": path.name, "slo": {"ttft": "60s", "tpot": "5s"}, "vllm": {"max_num_queued_reqs": 1}}
    with Server(tmp_path, config) as server:
        server.wait_for()
        assert last_event(server.through(0).stream(20, prompt=first, headers=on(1)))
        lines_of(path, 1)
        assert server.through(1).complete(first + tokens(500), 30, on(1)).read()
        lines = lines_of(path, 2)
        assert told(lines, "prompt_tokens", "output_tokens", "cached_tokens", "shared_tokens", "rank", "outcome") == [
            (3000, 20, 0, 0, 1, "on_time"),
            (3500, 30, 2992, 2944, 1, "on_time"),
        ]
        assert lines[0]["conversation"] == lines[1]["conversation"] and lines[1]["pause_s"] > 0
        assert all(0 < line["ttft_ms"] < line["total_ms"] and line["tpot_ms"] > 0 for line in lines)

        path.rename(rotated := tmp_path / "requests.jsonl.1")
        with server.stream(100_000) as stream:
            next(events(stream))
            assert server.complete().status == 503
        lines_of(path, 2)
        chat = {"messages": [{"role": "user", "content": "a private word"}], "max_tokens": 2}
        assert [server.post("/v1/chat/completions", body).status for body in (chat, {})] == [200, 400]
        assert server.complete(headers={"Authorization": "Bearer wrong"}).status == 401
        assert sorted(told(lines_of(path, 4), "outcome", "cause"), key=str) == [
            ("cancelled", "client_left"),
            ("failed", "http_400"),
            ("on_time", None),
            ("refused", "queue_cap"),
        ]
        day = rotated.read_text() + path.read_text()
        assert "private" not in day and "s3cret" not in day

        path.unlink(), path.symlink_to("/dev/full")
        assert server.complete().status == 200
        assert server.wait_for("No space left on device").complete().status == 200
    (tmp_path / "day.jsonl").write_text(day)
    trace = fbserve_json("simulate", "--trace", tmp_path / "day.jsonl", "--profile", DEVICE, "--rate", "1")["trace"]
    assert (trace["requests"], trace["skipped"]) == (4, 2) and trace["cached_share"] > 0.25


def test_lines_name_the_tenant_the_class_and_the_engines_cause_and_a_drain_keeps_them(tmp_path):
    path = tmp_path / "requests.jsonl"
    config = {**EMULATED, "request_log": path.name, "overload": "reject", "classes": {"batch": {"ttft": "60s"}}}
    config |= {"api_key": "operator", "tenants": {"search": {"api_key": "k"}}, "vllm": {"max_num_seqs": 2}}
    with Server(tmp_path, config) as server:
        headers = {"Authorization": "Bearer k"}
        assert last_event(server.wait_for().stream(2, prompt=30_000, headers=headers))
        batch = headers | {"x-slo-class": "batch", "x-slo-tpot-ms": "9000"}
        assert server.complete(9, 5, batch, n=2, temperature=1).read()
        with server.stream(100_000, headers=headers) as one, server.stream(100_000, headers=headers) as two:
            next(events(one)), next(events(two))
            assert server.complete([tokens(7), tokens(7)], headers=headers).status == 429
        classes = eventually(lambda: (own := server.status()["classes"])["default"]["totals"]["cancelled"] and own)
        assert [classes[name]["recent"]["attainment"] for name in ("default", "batch")] == [0, 1]
        assert server.metric("fbserve_ttft_seconds_count", **{"class": "batch"}) == 1
        assert server.metric("fbserve_longest_pause_seconds_count", **{"class": "default"}) >= 1
        server.process.terminate()
        assert server.ends() == 0
    streamed, whole = told(lines_of(path, 6)[:2], "stream", "longest_pause_ms")
    assert streamed[0] and streamed[1] >= 0 and whole == (False, None)
    assert told(lines_of(path, 6)[:4], "tenant", "class", "prompt_tokens", "output_tokens", "outcome", "cause") == [
        ("search", "default", 30_000, 2, "late", "too_long"),
        ("search", "batch", 9, 10, "on_time", None),
        *[("search", "default", 7, 0, "refused", "on_arrival")] * 2,
    ]
