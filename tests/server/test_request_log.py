import json
import resource
import signal
import subprocess
import sys
from math import isnan

import pytest

from fbserve.config.schema import Config
from fbserve.policy.router.coordinator import Coordinator, Prompt
from fbserve.policy.router.prefix_index import block_hashes
from fbserve.policy.targets import Targets
from fbserve.server.conversation_tracker import ConversationTracker
from fbserve.server.entry import Entry
from fbserve.server.errors import HttpError, Refused
from fbserve.server.log_file import LogFile
from fbserve.server.recorder import Recorder
from fbserve.server.request_log import RequestLog
from fbserve.server.state import ServerState
from fbserve.server.ticket import Ticket
from fbserve.traces.catalog import load_trace
from fbserve.traces.matching import parse_columns
from tests.policy.helpers import policy, room
from tests.support import eventually
from tests.support.server import tokens

SYSTEM = tokens(1000)


def prompt_of(words):
    return Prompt(len(words), block_hashes(words))


def test_a_turn_or_a_retry_continues_its_conversation_and_a_common_prompt_does_not():
    conversations, first = ConversationTracker(), SYSTEM + tokens(500)
    second = first[:-5] + tokens(300)
    opened = conversations.trace(prompt_of(first), 5000.0)
    conversations.answered(opened.conversation, 5002.0)
    other, turn, retry, fork = (
        conversations.trace(prompt_of(words), 5009.0)
        for words in (SYSTEM + tokens(500), second, second, first + tokens(300))
    )
    assert [continuation.shared for continuation in (opened, other, turn, retry, fork)] == [0, 960, 1472, 1792, 1472]
    assert [continuation.conversation == opened.conversation for continuation in (other, turn, retry, fork)] == [
        False,
        True,
        True,
        False,
    ]
    assert turn.pause == 7.0 and isnan(other.pause)
    assert conversations.trace(prompt_of(second), 9000.0).shared == 0, "no cache would hold it after an hour"


def test_the_file_may_be_moved_emptied_or_removed(tmp_path):
    path, moved = tmp_path / "log", tmp_path / "log.1"
    file = LogFile(path)
    for line, rotate in (
        (b"a\n", lambda: path.rename(moved)),
        (b"b\n", lambda: path.write_text("")),
        (b"c\n", path.unlink),
    ):
        file.append(line)
        eventually(lambda: not file.pending)
        assert path.read_bytes() == line
        rotate()
    assert moved.read_bytes() == b"a\n"


FILLING = """
import pathlib, sys, time
from fbserve.runtime.logs import set_up_logging
from fbserve.server.log_file import LogFile
set_up_logging()
file = LogFile(pathlib.Path(sys.argv[1]))
for size in (59, 59, 59, 9):
    file.append(b"x" * size + b"\\n")
    while file.pending:
        time.sleep(0.01)
"""


def test_a_full_disk_costs_one_warning_and_leaves_no_half_line(tmp_path):
    def little_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    command = [sys.executable, "-B", "-c", FILLING, tmp_path / "log"]
    said = subprocess.run(command, preexec_fn=little_room, capture_output=True, text=True, check=True).stderr
    assert list(map(len, (tmp_path / "log").read_text().splitlines())) == [59, 9]
    assert said.count("warning: can't write") == 1 and "2 line(s) were lost" in said


@pytest.fixture
def logged(tmp_path):
    """Logs requests, each a prompt and what becomes of it, and returns the lines."""
    log, server_state = RequestLog(LogFile(tmp_path / "log"), ConversationTracker()), ServerState(Config("m"))
    server_state.coordinator = Coordinator(server_state.config.settings, [policy().report(0.0, 0.0, room())], 1000, 0.0)
    recorder = Recorder(server_state, log)

    def run(*requests):
        for index, (words, times, error) in enumerate(requests):
            ticket = Ticket(1000.0 + 10 * index, {}, [prompt_of(words)] if words else [], generates=True, error=error)
            if words and (entry := recorder.begin(ticket, streamed=True)) and times:
                entry.targets, entry.finish, ticket.status = Targets(0.5, 0.05), "stop", 200
                for time, count in times:
                    entry.got(0, count, ticket.arrived + time)
                entry.tokens = entry.longest = sum(count for _, count in times)
                entry.cause = "kv_full" if index in (1, 2) else None
                recorder.ended(ticket, entry)
            recorder.answered(ticket)
        eventually(lambda: not log.file.pending)
        return [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]

    return run


REFUSAL = HttpError(429, "", 1, Refused.ON_ARRIVAL)


def test_a_line_has_the_outcome_with_its_cause(logged):
    lines = logged(
        (tokens(9), [(0.6, 1)], None),
        (tokens(9), [(0.1, 1), (0.14, 4), (0.3, 1)], None),
        (tokens(9), [(0.1, 1), (0.2, 9)], None),
        (tokens(9), [(0.6, 1)], None),
        (tokens(9), [], REFUSAL),
        (None, [], HttpError(400, "")),
    )
    assert [(line["outcome"], line["cause"]) for line in lines] == [
        ("late", "outside_engine"),
        ("on_time", None),
        ("late", "kv_full"),
        ("late", "outside_engine"),
        ("refused", "on_arrival"),
        ("failed", "http_400"),
    ]
    assert [lines[2][key] for key in ("ttft_ms", "tpot_ms", "mean_tpot_ms", "output_tokens")] == [100, 100, 11.1, 10]


def test_a_stream_that_freezes_is_late_though_it_keeps_its_pace(logged):
    smooth, frozen = logged(*((tokens(9), [(0.1, 1), (0.11, 19), (0.11 + pause, 1)], None) for pause in (0.2, 0.3)))
    keys = ("outcome", "cause", "longest_pause_ms", "stream")
    assert [[line[key] for key in keys] for line in (smooth, frozen)] == [
        ["on_time", None, 200, True],
        ["late", "paused", 300, True],
    ]


def test_the_log_reads_back_with_its_conversations_and_its_refusals(logged, tmp_path):
    first, answer = SYSTEM + tokens(1000), [(0.1, 1), (0.12, 6)]
    second = first + tokens(500)
    logged(
        (first, answer, None),
        (second, [], REFUSAL),
        (second, answer, None),
        (None, [], REFUSAL),
        (SYSTEM, answer, None),
    )
    trace = load_trace(str(tmp_path / "log"), 10)
    assert (
        " as fbserve's request log (" in trace.reading
        and "2 refused or abandoned request(s) are replayed" in trace.notes[-1]
    )
    assert [(round(r.time), r.output, r.reused) for r in trace.requests] == [
        (0, 7, 0),
        (10, 7, 1984),
        (20, 7, 2496),
        (30, 7, 0),
        (40, 7, 960),
    ]
    assert [r.prompt for r in trace.requests[:3]] == [2000, 2500, 2500] and trace.requests[3].prompt >= 1000
    closed = load_trace(str(tmp_path / "log"), 10, columns=parse_columns("time="))
    assert [[turn.prompt for turn in each] for each in closed.conversations] == [[2000, 2500], [1000]]


def test_a_sequence_that_ends_early_does_not_make_its_siblings_late():
    entry = Entry(0.0, sequences=2, streamed=True, longest=100)
    entry.got(1, 1, 0.1)
    for index in range(100):
        entry.got(0, 1, 0.1 + 0.04 * index)
    assert (entry.tpot, entry.mean_tpot) == pytest.approx((0.04, 0.04))
