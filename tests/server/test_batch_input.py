"""Reading a batch's input file."""

import codecs
import random
from itertools import groupby

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbserve.server.batches import input_file
from fbserve.server.batches.input_file import MOST_LINES, Fault, Line
from tests.support.batches import jsonl, line

LINES = [line("café"), line("b", prompt="one\u2028two\x85 line"), line("c")]
CLEAN = jsonl(LINES)


def read(tmp_path, data, **more):
    (path := tmp_path / "in.jsonl").write_bytes(data)
    return list(input_file.read(path, **more))


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + CLEAN,
        CLEAN.replace(b"\n", b"\r\n"),
        CLEAN.replace(b"\n", b"\r"),
        b"\n \n" + CLEAN.replace(b"\n", b" \n\t\n"),
        CLEAN.rstrip(),
        CLEAN.decode().encode("utf-16"),
        b"".join(codecs.BOM_UTF8 + jsonl([each]) for each in LINES),
    ],
    ids=["mark", "CRLF", "CR", "blank lines", "no last break", "UTF-16", "joined files"],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, data):
    clean = read(tmp_path, CLEAN)
    assert [each.custom_id for each in clean] == ["café", "b", "c"]
    assert [each[1:] for each in read(tmp_path, data)] == [each[1:] for each in clean]


@pytest.mark.parametrize(
    ("bad", "code", "word"),
    [
        (line("x")[:-3], "invalid_json_line", "JSON"),
        ('{"body": ' + "[" * 100_000, "invalid_json_line", "JSON"),
        (line("x").replace('"x"', '"\\ud800"'), "invalid_json_line", "JSON"),
        ("[]", "invalid_request", "object"),
        (line(7), "invalid_request", "custom_id"),
        (line("x").replace("POST", "GET"), "invalid_request", "method"),
        ('{"custom_id": "x", "method": "POST", "url": "/", "body": "text"}', "invalid_request", "body"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_line_is_named_by_its_number_in_the_file(tmp_path, bad, code, word):
    first, fault, last = read(tmp_path, jsonl([line("a"), "", bad, line("b")]))
    assert (first.number, fault.code, fault.line, last.number) == (1, code, 3, 4) and word in fault.message


def test_reading_stops_at_the_limits(tmp_path):
    assert [each.code for each in read(tmp_path, b" \n")] == ["empty_file"]
    assert read(tmp_path, jsonl([line("a"), "x" * 5000, line("b")]), longest=1000)[-1][::2] == ("request_too_large", 2)
    *lines, fault = read(tmp_path, jsonl([line("a")] * (MOST_LINES + 5)))
    assert (len(lines), fault.code, fault.line) == (MOST_LINES, "too_many_tasks", MOST_LINES + 1)


@given(st.lists(st.one_of(st.binary(max_size=30), st.sampled_from(CLEAN.splitlines())), max_size=6))
def test_any_bytes_give_lines_or_faults(tmp_path_factory, parts):
    found = read(tmp_path_factory.mktemp("any"), b"\n".join(parts))
    assert found and all(isinstance(each, Line | Fault) for each in found)


@given(st.integers(0, 1000), st.integers(0, 3000), st.integers(0, 1))
def test_lines_with_a_shared_prefix_become_neighbours(seed, system, questions):
    draw = random.Random(seed)
    opening, documents = draw.randbytes(system), [draw.randbytes(draw.randint(1000, 4000)) for _ in range(8)]
    texts = [
        (n, opening + text + draw.randbytes(questions * 300)) for n, text in enumerate(documents) for _ in range(5)
    ]
    draw.shuffle(texts)
    ordered = sorted(texts, key=lambda each: input_file.sort_key(each[1]))
    assert len(list(groupby(n for n, _ in ordered))) == len(documents)


def test_a_line_in_another_encoding_is_refused_and_never_guessed_at(tmp_path):
    fault, *others = read(tmp_path, CLEAN.replace("é".encode(), "é".encode("cp1252")))
    assert (fault.line, "Save the file as UTF-8" in fault.message, len(others)) == (1, True, 2)
