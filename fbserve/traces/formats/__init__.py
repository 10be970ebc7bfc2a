"""The formats that a trace is saved in. Each gives its rows as batches of columns, and knows no layout."""

import re
from collections.abc import Iterator
from pathlib import Path

from fbserve.traces.formats import documents, lines, parquet, tables
from fbserve.traces.formats.batch import TIMED, Batch, Fit, NoLayoutError
from fbserve.traces.formats.text import Text

_TITLE_WITHIN = 50  # lines
_OPENING = re.compile(r"\s*(\{|\[\s*([\[{\]]|$))")  # of JSON, and not of a title in brackets


def batches(path: Path, fit: Fit) -> Iterator[Batch]:
    """`fit` tells where in the file the rows are. Raises NoLayoutError if that is nowhere."""
    text = Text(path)
    if text.magic == b"PAR1":
        return parquet.batches(path, fit)
    head = text.head(_TITLE_WITHIN)
    if not head:
        raise text.error(1, "the file is empty. A trace needs a time, a prompt length and an output length.")
    start = next((number for number, line in head if _OPENING.match(line)), None)
    if header := tables.find_header([(number, line) for number, line in head if start is None or number < start], fit):
        return tables.batches(text, header)
    if start is None:
        text.check_line(*head[0])
        raise NoLayoutError(head[0][0], tables.likely_columns(head))
    # A whole document on one line may have totals that look like a request.
    score = lines.fit_of(text, start, fit)
    if score == TIMED and head[-1][0] > start:
        return lines.batches(text, start)
    array = documents.find(text, start, fit)
    return lines.batches(text, start) if score and array == documents.ROOT else documents.batches(text, start, array)
