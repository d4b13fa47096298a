import json
import tracemalloc

import numpy as np
import pandas as pd

from distcar.jobs.sheets import write_sheet
from distcar.service.results import table_batches


def test_a_table_is_streamed_whole_without_being_held_whole(tmp_path):
    table = pd.DataFrame({"id": [f"={row:06d}" for row in range(100_001)], "prediction": np.arange(100_001) / 7})
    columns = write_sheet(tmp_path / "predictions.csv", table)
    summary = {"format_version": 1, "versions": {"distcar": "0.1.0"}, "files": [], "tables": {"predictions": columns}}
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    # The first call imports and caches what it needs.
    next(table_batches(tmp_path, "predictions"))
    batches = table_batches(tmp_path, "predictions")
    tracemalloc.start()
    first = next(batches)
    held_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held_bytes < table.memory_usage(deep=True).sum() / 4
    rows = [(row.id, row.prediction) for batch in (first, *batches) for row in batch.predictions]
    assert rows == list(table.itertuples(index=False))
