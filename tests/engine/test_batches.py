"""OpenAI's SDK and `fbserve batch` against two emulated ranks and two API servers."""

import json
import resource
import stat

import openai
import pytest

from fbserve.server.batches.input_file import MOST_BYTES
from tests.support import eventually, fbserve, fbserve_json
from tests.support.batches import CHAT, jsonl, line, parsed
from tests.support.server import EMULATED, MODEL, Server, tokens

pytestmark = pytest.mark.engine
CONFIG = {
    **EMULATED,
    "ranks": 2,
    "api_servers": 2,
    "api_key": "top",
    "overload": "reject",
    "tenants": {"a": {"api_key": "key-a", "classes": ["default"]}, "b": {"api_key": "key-b"}},
    "batches": {"dir": "store"},
}
COMPLETIONS = "/v1/completions"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("batches"), CONFIG) as server:
        yield server.wait_for()
        assert not any(rank["policy_errors"] for rank in server.status()["ranks"])


def sdk(server, key="key-a", **more):
    return openai.OpenAI(base_url=f"{server.url}/v1", api_key=key, max_retries=0, **more)


def submit(client, lines, endpoint=CHAT, **more):
    file = client.files.create(file=("in.jsonl", jsonl(lines)), purpose="batch")
    return client.batches.create(input_file_id=file.id, endpoint=endpoint, completion_window="24h", **more)


def once(client, batch, condition):
    return eventually(lambda: condition(found := client.batches.retrieve(batch.id)) and found, 240)


def ended(client, batch):
    return once(client, batch, lambda batch: batch.status in ("completed", "failed", "cancelled", "expired"))


def answers(client, file_id):
    return parsed(client.files.content(file_id).content) if file_id else []


def slow_lines(count, output=60, **more):
    return [
        line(f"r{n}", COMPLETIONS, prompt=tokens(600), max_tokens=output, ignore_eos=True, **more) for n in range(count)
    ]


@pytest.mark.parametrize(
    ("endpoint", "body", "kind"),
    [
        (CHAT, {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 3}, "chat.completion"),
        (COMPLETIONS, {"prompt": "Hi", "max_tokens": 3}, "text_completion"),
        ("/v1/responses", {"input": "Hi", "max_output_tokens": 3}, "response"),
    ],
)
def test_a_batch_is_answered_and_a_rejected_request_goes_to_the_error_file(server, endpoint, body, kind):
    client, body = sdk(server, _strict_response_validation=True), {"model": MODEL, **body}
    lines = [line(f"r{n}", endpoint, **body) for n in range(20)]
    lines[3:3] = [line("odd", endpoint, **body, temperature=-1), line("streamed", endpoint, **body, stream=True)]
    expiry = {"anchor": "created_at", "seconds": 3600}
    batch = submit(client, lines, endpoint, metadata={"job": "<b>"}, output_expires_after=expiry)
    assert (batch.status, batch.expires_at - batch.created_at) == ("validating", 86400)
    batch = ended(client, batch)
    assert (batch.status, batch.model, batch.metadata) == ("completed", MODEL, {"job": "<b>"})
    assert batch.request_counts.to_dict() == {"total": 22, "completed": 20, "failed": 2}
    assert batch.created_at <= batch.in_progress_at <= batch.finalizing_at <= batch.completed_at
    output, errors = answers(client, batch.output_file_id), answers(client, batch.error_file_id)
    assert [(each["custom_id"], each["response"]["body"]["object"]) for each in output] == [
        (f"r{n}", kind) for n in range(20)
    ]
    assert batch.usage.total_tokens == sum(each["response"]["body"]["usage"]["total_tokens"] for each in output) > 0
    assert [(each["custom_id"], each["response"]["status_code"]) for each in errors] == [
        ("odd", 400),
        ("streamed", 400),
    ]
    file = client.files.retrieve(batch.output_file_id)
    assert (file.purpose, file.expires_at - file.created_at) == ("batch_output", 3600)


def test_a_broken_file_fails_validation_and_a_bad_call_says_what_to_send(server):
    client = sdk(server)
    batch = ended(client, submit(client, [line("a"), line("a"), "{"]))
    assert (batch.status, [error.line for error in batch.errors.data]) == ("failed", [2, 3])
    order = {"input_file_id": batch.input_file_id, "endpoint": CHAT, "completion_window": "24h"}
    for call, status, words in [
        (lambda: client.batches.cancel(batch.id), 409, "failed can't be cancelled"),
        (lambda: client.batches.create(**order | {"endpoint": "/v1/embeddings"}), 400, "must be one of: /v1/chat"),
        (lambda: client.batches.create(**order | {"completion_window": "1h"}), 400, "24h"),
        (lambda: client.batches.create(**order, metadata={"a": "x" * 513}), 400, "metadata"),
        (lambda: client.batches.create(**order | {"input_file_id": "../batches.db"}), 404, "No such file"),
        (lambda: client.batches.list(limit=101), 400, "from 1 to 100"),
        (lambda: client.files.create(file=b"{}", purpose="vision"), 400, "only for batches"),
        (lambda: client.post("/files", body={}, cast_to=object), 400, "multipart/form-data"),
    ]:
        with pytest.raises(openai.APIStatusError, match=words) as error:
            call()
        assert error.value.status_code == status


def test_files_are_paged_kept_as_they_came_and_private(server):
    client, name = sdk(server, "key-b"), "../../é <b>.jsonl"
    made = [client.files.create(file=(name, b"\r\n--%d\xff" % n * n), purpose="batch") for n in range(5)]
    assert [file.id for file in client.files.list(limit=2, order="asc")] == [file.id for file in made]
    assert [client.files.content(file.id).content for file in made] == [b"\r\n--%d\xff" % n * n for n in range(5)]
    assert made[1].filename.endswith("é <b>.jsonl") and not client.files.list(purpose="batch_output").data
    batch = client.batches.create(input_file_id=made[0].id, endpoint=CHAT, completion_window="24h")
    for other in (sdk(server), sdk(server, "top")):
        assert made[0].id not in [each.id for each in other.files.list()]
        assert batch.id not in [each.id for each in other.batches.list(limit=1)]
        for call in (other.files.retrieve, other.files.content, other.files.delete):
            with pytest.raises(openai.NotFoundError):
                call(made[0].id)
        for call in (other.batches.retrieve, other.batches.cancel):
            with pytest.raises(openai.NotFoundError):
                call(batch.id)
    with pytest.raises(openai.AuthenticationError):
        sdk(server, "wrong").files.list()
    stored = list((server.path.parent / "store").rglob("*"))
    assert {path.name for path in stored} > {made[0].id} and not any("jsonl" in path.name for path in stored)
    assert not any(stat.S_IMODE(path.stat().st_mode) & 0o077 for path in stored)
    assert [client.files.delete(file.id).id for file in client.files.list(limit=2)] == [each.id for each in made[::-1]]


def test_a_file_past_the_limit_is_refused_before_it_is_read_and_a_cut_upload_leaves_nothing(server):
    def begin(size):
        connection = server.connect()
        headers = {"Content-Type": "multipart/form-data; boundary=x", "Content-Length": size, **server.key}
        start = b'--x\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n' + bytes(9000)
        connection.request("POST", "/v1/files", start, headers)
        return connection

    response = begin(2 * MOST_BYTES).getresponse()
    assert response.status == 413 and b"at most 200 MB" in response.read()
    connection, folder = begin(10**8), server.path.parent / "store/files"
    eventually(lambda: list(folder.glob("file-upload-*/*")))
    connection.close()
    eventually(lambda: not list(folder.glob("file-upload-*")) and server.status()["batches"]["stored_bytes"] < 10**7)


def test_a_batch_fills_both_ranks_gives_way_shows_apart_and_stops_when_cancelled(server):
    client = sdk(server)
    batch = submit(client, slow_lines(3000), COMPLETIONS)
    once(client, batch, lambda batch: batch.request_counts.completed)
    status = server.status()
    assert all(rank["device"]["background"] > 0 and 0 < rank["background"] < 1500 for rank in status["ranks"])
    assert status["load_ratio"] < 0.05 and server.metric("fbserve_server_kv_used_ratio") == 0
    assert 0 < server.metric("fbserve_batch_requests_left") <= 3000
    assert server.complete(200).status == 200, "under 'overload: reject', only a request that fits is answered"
    assert client.batches.cancel(batch.id).status == "cancelling"
    batch = ended(client, batch)
    output, errors = answers(client, batch.output_file_id), answers(client, batch.error_file_id)
    assert (batch.status, len(output), len(errors)) == (
        "cancelled",
        *[batch.request_counts.completed, 3000 - len(output)],
    )
    assert {each["error"]["code"] for each in errors} == {"batch_cancelled"}
    eventually(lambda: not any(rank["background"] for rank in server.status()["ranks"]))


@pytest.mark.parametrize("stream", [False, True])
def test_any_tenant_may_ask_for_flex_and_the_response_names_it(server, stream):
    def tiers(**more):
        asked = {"model": MODEL, "messages": [{"role": "user", "content": "Hi"}], "max_tokens": 3, "stream": stream}
        answer = sdk(server).chat.completions.create(**asked, **more)
        return {each.service_tier for each in (answer if stream else [answer])}

    before = server.status()["flex"]["totals"]
    assert (tiers(service_tier="flex"), tiers()) == ({"flex"}, {None})
    eventually(lambda: sum(server.status()["flex"]["totals"].values()) == sum(before.values()) + 1)
    assert (
        sdk(server).responses.create(model=MODEL, input="Hi", max_output_tokens=2, service_tier="flex").service_tier
        == "flex"
    )


def test_the_command_writes_the_answers_in_order_and_never_the_same_ones_twice(server, write, monkeypatch):
    monkeypatch.setenv("FBSERVE_API_KEY", "top")
    lines = [line("z"), line("bad", messages=7), *(line(f"r{n}") for n in range(30))]
    source = write(b"\xef\xbb\xbf" + jsonl(lines).replace(b"\n", b"\r\n\r\n"), "in.jsonl")
    words = ("batch", source, "-o", output := source.with_name("out.jsonl"), "--url", server.url)
    first, written, second = fbserve(*words), output.read_bytes(), fbserve(*words)
    assert (first.exit_code, "Wrote 31 answers" in first.stderr, "1 failed" in first.stderr) == (1, True, True)
    assert [each["custom_id"] for each in parsed(written)] == [json.loads(each)["custom_id"] for each in lines]
    assert "Submitted" in second.stderr and output.read_bytes() != written
    written = output.read_bytes()
    write(jsonl([line("a"), line("a")]), "in.jsonl")
    assert "in.jsonl:2: Line 1 has the same custom_id" in fbserve(*words).stderr and output.read_bytes() == written
    write(jsonl([line("a")]), "in.jsonl")
    assert fbserve(*words).exit_code == 0


def test_bench_runs_each_load_with_and_without_a_batch(server, write, monkeypatch):
    monkeypatch.setenv("FBSERVE_API_KEY", "top")
    chat, batch = (write(f"prompt,output\n{row}\n{row}\n", f"{row}.csv") for row in ("50,5", "4000,2"))
    words = ("--trace", chat, "--background", batch, "--rate", 0.2, "--url", server.url)
    (run,) = fbserve_json("bench", *words)["runs"]
    assert run["offered"] == 2 and run["background"]["without"]["ttft_ms"]["p50"] > 0
    assert run["background"]["tokens_per_s"] == pytest.approx(4002 * run["background"]["requests_per_s"], rel=0.01)
    eventually(lambda: not any(rank["background"] for rank in server.status()["ranks"]))


def test_a_store_that_can_not_be_written_pauses_the_batch_and_leaves_chat_alone(server):
    client, writers = sdk(server), [each for index in (0, 1) for each in server.named(f"APIServer_{index}")]
    batch = submit(client, slow_lines(600, 20), COMPLETIONS)
    once(client, batch, lambda batch: batch.request_counts.completed)
    unlimited = writers[0].rlimit(resource.RLIMIT_FSIZE)
    try:
        for writer in writers:
            writer.rlimit(resource.RLIMIT_FSIZE, (1, unlimited[1]))
        paused = once(client, batch, lambda batch: batch.errors)
        assert (paused.status, paused.errors.data[0].code) == ("in_progress", "paused")
        assert server.complete().status == 200 and eventually(lambda: server.metric("fbserve_batches_paused"))
    finally:
        for writer in writers:
            writer.rlimit(resource.RLIMIT_FSIZE, unlimited)
    batch = ended(client, batch)
    assert (batch.status, batch.errors, len(answers(client, batch.output_file_id))) == ("completed", None, 600)


def test_a_batch_outlives_a_rank_and_a_second_server_on_its_folder_is_refused(server, tmp_path):
    client = sdk(server)
    batch = submit(client, slow_lines(400), COMPLETIONS)
    eventually(lambda: server.rank(1)["background"])
    server.engine(1).kill()
    with Server(tmp_path, {**EMULATED, "batches": {"dir": str(server.path.parent / "store")}}) as second:
        assert second.ends() == 1 and "batches.dir: another fbserve is using" in second.log
    output = answers(client, ended(client, batch).output_file_id)
    assert [each["response"]["body"]["usage"]["completion_tokens"] for each in output] == [60] * 400
