"""Parquet, where the extra of that name is installed."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from fbserve.errors import UserError
from fbserve.traces.formats.batch import (
    SAMPLED,
    Batch,
    Column,
    Columns,
    Fit,
    NoLayoutError,
    of_records,
    with_objects,
)

_ROWS = 2048


def batches(path: Path, fit: Fit) -> Iterator[Batch]:
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        raise UserError(f"{path}: Parquet needs an extra. In fbserve's folder, run: pip install '.[parquet]'") from None

    def cells(array: Any) -> Column:
        if pa.types.is_timestamp(array.type):  # as text, since Python's own times stop at microseconds
            array = array.cast(pa.timestamp(array.type.unit)).cast(pa.string())
        elif pa.types.is_temporal(array.type) and not pa.types.is_duration(array.type):
            array = array.cast(pa.string())
        return list(array.to_pylist())

    def columns_of(rows: Any) -> Columns:
        table = pa.Table.from_batches([rows])
        while any(pa.types.is_struct(kind) for kind in table.schema.types):
            table = table.flatten()
        arrays = dict(zip(table.column_names, table.columns, strict=True))
        plain = {name: partial(cells, array) for name, array in arrays.items()}
        columns = dict(with_objects(plain, lambda name: cells(arrays[name][:SAMPLED])))
        for name, array in arrays.items():
            if pa.types.is_list(array.type) and pa.types.is_struct(array.type.value_type):
                columns |= of_records([{name: items} for items in array.to_pylist()])
            elif pa.types.is_map(array.type):
                columns |= of_records([{name: {str(k): v for k, v in pairs or ()}} for pairs in array.to_pylist()])
        return columns

    try:
        count = 1
        for rows in parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20).iter_batches(_ROWS):
            columns = columns_of(rows)
            if count == 1 and not fit(columns):
                raise NoLayoutError(1, columns)
            yield Batch(range(count, count + len(rows)), columns, by_line=False)
            count += len(rows)
    except (pa.ArrowException, OSError):
        raise UserError(f"{path}: the Parquet file is damaged or cut short. Export it again.") from None
