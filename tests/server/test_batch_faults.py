"""What befalls one batch, or the store, stops no other batch and loses nothing."""

import json
import random
import sqlite3
from contextlib import suppress

import pytest

from fbserve.server.batches import answers, claims, ending, files, input_file, records, supply
from fbserve.server.batches import store as store_module
from fbserve.server.batches.claims import Running, Want
from fbserve.server.batches.serving import Serving
from fbserve.server.batches.store import LEFT_FREE
from fbserve.server.batches.supply import Sent
from fbserve.server.errors import HttpError
from fbserve.units import DAY
from tests.server.test_batch_store import answer, claim, later, lines_of, opened, store, submit, tended, upload
from tests.support import ROOT
from tests.support.batches import CHAT, jsonl, line

__all__ = ["later", "store"]  # Fixtures.
GOOD = jsonl(line(str(n)) for n in range(3))
BAD = [GOOD.decode().encode("utf-16") + b"\n", GOOD.decode().encode("utf-32")[:-1], b"\xff\xfe\x00\xd8a\x00", b"{", b""]


def create(store, data, owner=""):
    return records.create(store, owner, records.Order(upload(store, data, owner), CHAT, "24h"))


def long_answers(claimed, size):
    return [(each, answers.answered(each.custom_id, 200, b'{"a": "%s"}' % (b"x" * size), 0)) for each in claimed]


class Disk:
    """Of so many bytes, of which the store's files really take their part."""

    def __init__(self, size):
        self.size, self.least_free = size, size

    def under(self, store):
        def free():
            left = self.size - sum(path.stat().st_size for path in store.folder.rglob("*") if path.is_file())
            self.least_free = min(self.least_free, left)
            return left

        store.disk_free = free
        return store


@pytest.mark.parametrize("data", BAD)
def test_a_file_that_can_not_be_read_fails_its_own_batch_alone(store, data):
    bad, good = create(store, data), create(store, GOOD)
    assert (tended(store, bad)["status"], tended(store, good)["status"]) == ("failed", "in_progress")


@pytest.mark.parametrize(("module", "name"), [(input_file, "read"), (ending, "end")])
def test_a_fault_of_ours_does_so_too(store, monkeypatch, module, name):
    real, (bad, good) = getattr(module, name), (create(store, GOOD) for _ in range(2))

    def broken(*args):
        if args[0] == store.files / bad["input_file_id"] or (name == "end" and args[1]["id"] == bad["id"]):
            raise ZeroDivisionError
        return real(*args)

    monkeypatch.setattr(module, name, broken)
    tended(store, bad), answer(store, claim(store, 9))
    assert (tended(store, bad)["errors"]["data"][0]["code"], tended(store, good)["status"]) == (
        "server_error",
        "completed",
    )


def test_half_an_emoji_fails_its_line_and_nan_is_named(store):
    inputs = ROOT / "tests/inputs/batch"
    cut, nan, azure = (
        create(store, (inputs / f"{name}.jsonl").read_bytes()) for name in ("cut-emoji", "nan", "azure-url")
    )
    (fault,) = tended(store, nan)["errors"]["data"]
    assert (fault["line"], "NaN" in fault["message"]) == (2, True)
    answer(store, claim(store, 9))
    cut = tended(store, cut)
    assert (cut["status"], [each["custom_id"] for each in lines_of(store, cut, "output")]) == (
        "completed",
        ["g-1", "g-3"],
    )
    assert [(each["custom_id"], each["error"]["code"]) for each in lines_of(store, cut, "error")] == [
        ("g-2", "invalid_text")
    ]
    assert tended(store, azure)["request_counts"] == {"total": 2, "completed": 2, "failed": 0}


def test_a_batch_whose_answers_outgrow_the_disk_can_be_cancelled_and_keeps_them(tmp_path):
    disk = Disk(LEFT_FREE + 80 * 10**6)
    store = disk.under(opened(tmp_path))
    batch = submit(store, 400)
    results = long_answers(claim(store, 400), 500_000)
    while (left := claims.exchange(store, results, {})).unstored != results:
        results = left.unstored
    stored = 400 - len(results)
    assert stored * 500_000 > store.disk_free() and "disk" in left.survey.paused[batch["id"]]
    records.cancel(store, "", batch["id"])
    batch = tended(store, batch)
    assert (batch["status"], len(lines_of(store, batch, "output"))) == ("cancelled", stored)
    assert disk.least_free > LEFT_FREE // 4 and not claims.exchange(store, results, {}).unstored


def test_files_outlive_a_database_that_was_moved_aside_and_come_back_with_it(store, tmp_path):
    kept = upload(store, GOOD)
    store.db.close()
    (store.folder / "batches.db").rename(tmp_path / "aside")
    opened(store.folder)
    assert (store.folder / "unlisted" / kept).read_bytes() == GOOD
    (tmp_path / "aside").replace(store.folder / "batches.db")
    file, _ = files.content(opened(store.folder), "", kept)
    with file:
        assert file.read() == GOOD


@pytest.mark.parametrize(
    ("now", "why"),
    [
        (Serving("other", ["m", "lora"], ["a"]), "made for the model org/m, and the server now runs other"),
        (Serving("org/m", ["new", "lora"], ["a"]), "ask for the model 'm'"),
        (Serving("org/m", ["m", "lora"], []), "tenant 'a' has been removed"),
        (Serving("org/m", ["m"], ["a"]), None),
    ],
)
def test_a_batch_waits_for_its_model_and_its_tenant_and_does_not_expire_meanwhile(store, later, now, why):
    store.serving = before = lambda: Serving("org/m", ["m", "lora"], ["a"])
    batch = submit(store, [line("typo", model="mm"), *(line(str(n), model="m") for n in range(3))], "a")
    first, second = claim(store, 2, "a")
    store.serving = lambda: now
    if not why:
        assert len(claim(store, 9, "a")) == 2 and not claims.survey(store).paused
        return
    answer(store, [first]), answer(store, [second], 404)
    assert claim(store, 9, "a") == [] and why in claims.survey(store).paused[batch["id"]]
    for seconds in (60, 3 * DAY):
        later(seconds)
        assert tended(store, batch, "a")["status"] == "in_progress"
    store.serving = before
    answer(store, claim(store, 9, "a"))
    assert tended(store, batch, "a")["request_counts"] == {"total": 4, "completed": 4, "failed": 0}


def test_the_time_that_the_server_was_down_does_not_count_but_no_batch_waits_for_ever(store, later):
    batch = submit(store, 2)
    later(2 * DAY)
    again = opened(store.folder)
    assert tended(again, batch)["expires_at"] == pytest.approx(batch["expires_at"] + 2 * DAY, abs=5)
    later(28 * DAY + 5)
    assert tended(again, batch)["status"] == "expired"


def test_no_two_connections_write_at_once(store, monkeypatch):
    """SQLite's own locks let a checkpoint meet a commit."""
    locked, flock, unguarded = [], store_module.fcntl.flock, []
    monkeypatch.setattr(
        store_module.fcntl, "flock", lambda descriptor, how: (flock(descriptor, how), locked.append(descriptor))
    )
    close = store_module.os.close
    monkeypatch.setattr(store_module.os, "close", lambda d: (close(d), d in locked and locked.remove(d)))
    store.db.set_trace_callback(lambda sql: None if locked or sql.split()[0] == "SELECT" else unguarded.append(sql))
    batch = submit(store, 3)
    files.give_up(store, files.reserve(store, "", 1, 9)[0]), answer(store, claim(store, 9))
    files.delete(store, "", tended(store, batch)["output_file_id"])
    assert unguarded == []


@pytest.mark.parametrize("seed", range(8))
def test_with_bad_files_a_full_disk_and_restarts_every_good_batch_ends_and_no_file_is_lost(tmp_path, seed):
    draw, disk = random.Random(seed), Disk(10**9)
    store, stored, made, results = disk.under(opened(tmp_path)), {}, [], []

    def work():
        store.upkeep.tend(10**6)
        wants = {batch: Want(draw.randint(1, 400), 10**9) for batch in claims.survey(store).running}
        claimed, _, results[:] = claims.exchange(store, results, wants)
        results.extend(long_answers(claimed, 300))

    for _ in range(60):
        owner, event = (
            draw.choice(("", "a", "b")),
            draw.choice(("good", "bad", "disk", "restart", "cut", "work", "work")),
        )
        if event in ("good", "bad"):
            count = draw.choice((1, 9, 700)) if event == "good" else 0
            data = jsonl(line(str(n)) for n in range(count)) if count else draw.choice(BAD)
            with suppress(HttpError):  # The disk is full.
                stored[file_id := upload(store, data, owner)] = owner, data
                made.append((owner, count, records.create(store, owner, records.Order(file_id, CHAT, "24h"))))
        elif event == "disk":
            disk.size = draw.choice((0, LEFT_FREE // 2, 10**9, 10**9))
        elif event == "work":
            work()
        else:
            # A cut stops SQLite at some point of the work, as a power cut would.
            store.db.set_progress_handler(lambda cut=event == "cut": cut and draw.random() < 0.002, 20)
            with suppress(sqlite3.OperationalError):
                work()
            store.db.close(), results.clear()
            store = disk.under(opened(tmp_path))
    disk.size = 10**9
    for _ in range(40):
        work()
    assert {count > 0 for _, count, _ in made} == {True, False}
    for owner, count, batch in made:
        batch = tended(store, batch, owner)
        assert batch["status"] == ("completed" if count else "failed")
        assert [each["custom_id"] for each in lines_of(store, batch, "output")] == list(map(str, range(count)))
    for file_id, (owner, data) in stored.items():
        assert files.find(store, owner, file_id) and (store.files / file_id).read_bytes() == data
    assert not (tmp_path / "unlisted").exists()


AHEAD = Want(128, 4_000_000)


def test_ten_lines_do_not_wait_behind_the_same_owners_fifty_thousand():
    batches = [Running(f"big-{n}", "", 50_000, True) for n in range(20)] + [Running("small", "", 10, True)]
    sent = [Sent("big-0", "", 100, None)] * 1000
    assert list(supply.wants([batches[0], batches[-1]], sent, 5, AHEAD, {})) == ["small"]
    wants = supply.wants(batches, sent, 500, AHEAD, {})
    assert wants["small"].lines >= 10 and "big-0" in wants and sum(want.lines for want in wants.values()) <= 140


def test_large_lines_that_the_engines_pass_over_let_the_small_ones_by(store):
    large = [line(f"large-{n}", prompt="x" * 500_000) for n in range(12)]
    batch = submit(store, [*large, *(line(f"small-{n}", prompt=f"{n}" * 300) for n in range(9))])
    store.db.execute("UPDATE lines SET sort_key = x'00' WHERE custom_id LIKE 'large%'")

    def claimed(sent):
        wants = supply.wants(claims.survey(store).running.values(), sent, 999, AHEAD, {})
        return claims.exchange(store, [], wants).claims

    first = claimed([])
    assert len(first) == 8 and claimed([Sent(batch["id"], "", len(each.body), 1.0) for each in first]) == []
    after = claimed([Sent(batch["id"], "", len(each.body), 6.0) for each in first])
    assert sorted(json.loads(each.body)["prompt"][0] for each in after) == list("012345678")
