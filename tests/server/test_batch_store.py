"""The batch store, from an upload to the answers, with the server's part played by hand."""

import json
import random
import sqlite3
import stat
import time

import pytest

from fbserve.config.batches import BatchSettings
from fbserve.config.schema import Config, load_config
from fbserve.errors import UserError
from fbserve.server.batches import answers, claims, files, records
from fbserve.server.batches.claims import Again, Want
from fbserve.server.batches.service import open_store
from fbserve.server.batches.store import LEFT_FREE, Room, Store, describe
from fbserve.server.batches.upkeep import Upkeep
from fbserve.server.errors import HttpError
from fbserve.units import DAY
from tests.support.batches import CHAT, jsonl, line, parsed

USAGE = json.dumps({"usage": {"prompt_tokens": 10, "completion_tokens": 3}}, indent=1).encode()


def opened(folder, **settings):
    store = Store(folder, BatchSettings(**settings))
    store.open()
    store.upkeep = Upkeep(store)
    return store


@pytest.fixture
def store(tmp_path):
    return opened(tmp_path / "store")


@pytest.fixture
def later(monkeypatch):
    """Moves the clock on."""

    def later(seconds):
        now = time.time() + seconds
        monkeypatch.setattr(time, "time", lambda: now)

    return later


def upload(store, data, owner=""):
    file_id, _, _ = files.reserve(store, owner, len(data), len(data) + 1)
    (store.files / file_id).write_bytes(data)
    return files.add(store, owner, file_id, "in.jsonl", "batch", None)["id"]


def submit(store, lines, owner="", tend=True):
    lines = [line(str(n)) for n in range(lines)] if isinstance(lines, int) else lines
    batch = records.create(store, owner, records.Order(upload(store, jsonl(lines), owner), CHAT, "24h"))
    return tended(store, batch, owner) if tend else batch


def tended(store, batch, owner=""):
    store.upkeep.tend(10**6)
    return records.find(store, owner, batch["id"])


def claim(store, count, owner=""):
    own = [batch.id for batch in claims.survey(store).running.values() if batch.owner == owner]
    return claims.exchange(store, [], dict.fromkeys(own, Want(count, 10**9))).claims


def answer(store, claimed, status=200):
    claims.exchange(store, [(each, answers.answered(each.custom_id, status, USAGE, 4)) for each in claimed], {})


def lines_of(store, batch, kind):
    return parsed((store.files / batch[f"{kind}_file_id"]).read_bytes()) if batch[f"{kind}_file_id"] else []


def test_a_batch_ends_with_its_answers_in_order_its_counts_and_its_usage(store):
    batch = submit(store, 5)
    assert (batch["status"], batch["request_counts"]["total"]) == ("in_progress", 5)
    *good, bad = claim(store, 9)
    answer(store, good[::-1]), answer(store, [bad], 400)
    assert records.find(store, "", batch["id"])["status"] == "finalizing"
    batch = tended(store, batch)
    assert (batch["status"], batch["request_counts"]) == ("completed", {"total": 5, "completed": 4, "failed": 1})
    assert [each["custom_id"] for each in lines_of(store, batch, "output")] == list("0123")
    assert [each["response"]["status_code"] for each in lines_of(store, batch, "error")] == [400]
    assert (batch["usage"]["total_tokens"], batch["usage"]["input_tokens_details"]) == (52, {"cached_tokens": 16})
    assert store.db.execute("SELECT count(*) FROM lines").fetchone()[0] == 0


def test_validation_lists_every_fault_with_its_line(store):
    batch = submit(store, [line("a"), "{", "", line("a"), line("b", "/v1/embeddings")])
    assert (batch["status"], batch["failed_at"] is None, claim(store, 5)) == ("failed", False, [])
    found = [(each["code"], each["line"]) for each in batch["errors"]["data"]]
    assert found == [("invalid_json_line", 2), ("duplicate_custom_id", 4), ("url_mismatch", 5)]


@pytest.mark.parametrize("ending", ["cancelled", "expired"])
def test_one_that_ends_early_keeps_its_answers_and_accounts_for_the_rest(store, later, ending):
    batch = submit(store, 4)
    first, second = claim(store, 2)
    answer(store, [first])
    records.cancel(store, "", batch["id"]) if ending == "cancelled" else later(DAY + 1)
    answer(store, [second])
    batch = tended(store, batch)
    assert (batch["status"], batch["request_counts"]) == (ending, {"total": 4, "completed": 1, "failed": 3})
    assert [each["error"]["code"] for each in lines_of(store, batch, "error")] == [f"batch_{ending}"] * 3
    assert batch[f"{ending}_at"] and batch["usage"]["output_tokens"] == 3


def test_its_input_may_be_deleted_at_once(store):
    batch = submit(store, 3, tend=False)
    files.delete(store, "", batch["input_file_id"])
    assert tended(store, batch)["status"] == "in_progress"
    assert len(claim(store, 5)) == 3 and tended(store, batch) and not any(store.files.iterdir())


@pytest.mark.parametrize("seed", range(12))
def test_each_line_is_answered_once_wherever_the_work_is_cut_off(tmp_path, seed):
    """SQLite stops at random points, as on a failing disk, and the server restarts at others."""
    draw, store, held = random.Random(seed), opened(tmp_path), []
    batch = submit(store, 40, tend=False)
    while records.find(store, "", batch["id"])["status"] != "completed":
        store.db.set_progress_handler(lambda: draw.random() < 0.004, 10)
        try:
            if store.upkeep.tend(10**6):
                raise sqlite3.OperationalError
            held += claim(store, draw.randint(1, 9))
            answer(store, draw.sample(held, min(len(held), 5)))
        except sqlite3.OperationalError:
            store.db.close()
            store = opened(tmp_path)
        store.db.set_progress_handler(None, 0)
    batch = tended(store, batch)
    assert [each["custom_id"] for each in lines_of(store, batch, "output")] == list(map(str, range(40)))
    assert (batch["usage"]["output_tokens"], len(list(store.files.iterdir()))) == (120, 2)


def test_a_line_that_keeps_losing_engines_fails_and_one_that_was_turned_away_does_not(store):
    batch = submit(store, 2)
    for _ in range(claims.MOST_LOSSES):
        claims.exchange(store, [(each, Again.LOST if each.number == 1 else Again.BUSY) for each in claim(store, 2)], {})
    answer(store, claim(store, 2))
    batch = tended(store, batch)
    assert [(each["custom_id"], each["error"]["code"]) for each in lines_of(store, batch, "error")] == [
        ("0", "engine_lost")
    ]
    assert batch["request_counts"]["completed"] == 1


def test_a_tenant_leaves_the_others_as_much_as_it_stores_and_its_batch_pauses_when_that_is_full(tmp_path):
    store = opened(tmp_path, max_size=10**6)
    batch, big = submit(store, 3, "a"), upload(store, bytes(480_000), "a")
    with pytest.raises(HttpError, match=r"This tenant's part .* is full \(batches.max_size is 1MB\)"):
        upload(store, bytes(20_000), "a")
    (first,) = claim(store, 1, "a")
    claims.exchange(store, [(first, answers.answered("0", 200, b'{"text": "%s"}' % (b"x" * 20_000), 0))], {})
    assert (claim(store, 5, "a"), list(claims.survey(store).paused)) == ([], [batch["id"]])
    assert submit(store, 2, "b") and len(claim(store, 5, "b")) == 2
    files.delete(store, "a", big)
    answer(store, claim(store, 5, "a"))
    assert tended(store, batch, "a")["request_counts"]["completed"] == 3


def test_it_stops_before_the_disk_is_full(store, monkeypatch):
    batch = submit(store, 2)
    monkeypatch.setattr(store, "disk_free", lambda: LEFT_FREE)
    assert claim(store, 2) == [] and "disk of the batch store is full" in claims.survey(store).paused[batch["id"]]


def test_a_full_database_takes_none_of_an_exchange_and_all_of_it_later(store):
    batch = submit(store, 2)
    results = [
        (each, answers.answered(each.custom_id, 200, b'{"a": "%s"}' % (b"x" * 10**5), 0)) for each in claim(store, 2)
    ]
    store.db.execute(f"PRAGMA max_page_count = {store.db.execute('PRAGMA page_count').fetchone()[0] + 30}")
    with pytest.raises(sqlite3.OperationalError) as full:
        claims.exchange(store, results, {})
    assert "is full" in describe(full.value) and tended(store, batch)["request_counts"]["completed"] == 0
    store.db.execute("PRAGMA max_page_count = 100000")
    claims.exchange(store, results, {})
    assert len(lines_of(store, tended(store, batch), "output")) == 2


def test_all_is_gone_after_the_time_to_keep_it(tmp_path, later):
    store = opened(tmp_path, keep=2 * DAY)
    batch = submit(store, 1)
    answer(store, claim(store, 1))
    assert tended(store, batch)["status"] == "completed"
    later(2 * DAY + 2)
    store.upkeep.tend(10**6)
    assert (records.page(store, "", 9, ""), list(store.files.iterdir()), Room(store).used) == ([], [], 0)


def test_only_the_servers_user_can_read_it_and_other_files_in_its_folder_stay(tmp_path):
    (tmp_path / "files").mkdir(0o700)
    (own := tmp_path / "files/file-of-mine").touch(0o600)
    store = opened(tmp_path)
    submit(store, 1), answer(store, claim(store, 1)), store.upkeep.tend(10**6)
    (output,) = files.page(store, "", 9, "", False, "batch_output")
    assert own.exists()
    for path in (*tmp_path.iterdir(), store.files / output["id"]):
        assert not stat.S_IMODE(path.stat().st_mode) & 0o077


def test_a_store_of_another_format_or_a_damaged_one_is_left_as_it_is(store):
    store.db.execute("PRAGMA user_version = 3"), store.db.close()
    with pytest.raises(UserError, match="has format 3, and this release reads up to format 2"):
        opened(store.folder)
    (store.folder / "batches.db").write_bytes(b"no database" * 999)
    with pytest.raises(UserError, match=r"is damaged: file is not a database. Move batches.db\* aside"):
        opened(store.folder)
    assert (store.folder / "batches.db").read_bytes() == b"no database" * 999


def test_a_folder_that_can_not_be_had_stops_only_a_server_that_named_it(write, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(blocked := write("", "a-file")))
    assert open_store(Config("m")) is None
    with pytest.raises(UserError, match=r"config.yaml:3: batches.dir: can't use"):
        open_store(load_config(write(f"model: m\nbatches:\n  dir: {blocked}/batches")))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", BatchSettings(None, 20 * 10**9, 30 * DAY)),
        ("batches: off", None),
        ("batches: 'OFF'", None),
        ("batches: {Max-Size: 1.5 TB, keep: 90d, dir: auto}", BatchSettings(None, 15 * 10**11, 90 * DAY)),
    ],
)
def test_the_config_reads_back_as_it_is_shown(write, text, expected):
    config = load_config(write(f"model: m\n{text}"))
    assert config.batches == expected
    assert load_config(write(json.dumps({"model": "m", "batches": config.resolved()["batches"]}))).batches == expected


@pytest.mark.parametrize(
    ("text", "problem"),
    [("/var/batches", "must be off, or hold keys"), ("{keep: 30}", "has no unit"), ("{size: 1GB}", "mean 'max_size'")],
)
def test_a_bad_setting_names_its_line(write, text, problem):
    with pytest.raises(UserError, match=f"config.yaml:2: batches.*{problem}"):
        load_config(write(f"model: m\nbatches: {text}"))
