import math
import os
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from nisme_jax.io.results.summary import summary_from_json, summary_to_json
from nisme_jax.io.results.tables import as_text, write_table
from nisme_jax.results.verdict import Anomaly, Event, Health, ModeScore, Outliers, Summary


@pytest.mark.parametrize("name", ["[a]*.csv", "[a]*.parquet"])
def test_chunks_read_back_exactly_with_nan_as_empty(tmp_path, name):
    random = np.random.default_rng(0)
    values = random.normal(size=300) * 10.0 ** random.integers(-300, 300, 300)
    values[:100] = np.nan
    write_table(tmp_path / name, ({"a,b": v, "on": v > 0} for v in values.reshape(3, -1)))
    read = pl.read_parquet if name.endswith("parquet") else pl.read_csv
    table = read((tmp_path / name).read_bytes())
    assert table["a,b"].cast(float).to_list() == [None] * 100 + values[100:].tolist()
    assert table["on"].dtype.is_integer() and table["on"].sum() == (values > 0).sum()
    assert os.listdir(tmp_path) == [name]


def test_a_table_that_fails_midway_leaves_the_old_one(tmp_path):
    def chunks():
        yield {"a": np.ones(3)}
        raise KeyboardInterrupt

    (tmp_path / "t.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_table(tmp_path / "t.csv", chunks())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_text_is_guarded_only_where_a_spreadsheet_would_run_it():
    for risky in ("=1+1", "+1", "-x", "@A1", "\tx", " =1"):
        assert as_text(risky) == "'" + risky
    assert as_text("a=b") == "a=b"


def test_a_summary_is_strict_json_and_reads_back():
    event = Event("y", 0.5, 1.5, 1, 3, math.nan, 2.0, 0.9, ("z",))
    modes = (ModeScore(("y",), 0.0, left_out="why"), ModeScore((), 1.0, -3.5))
    summary = Summary("paper", 9, (event,), modes, Health(True, 0.0, 1.0, (math.nan,)), ("note",))
    summary = replace(
        summary,
        anomalies=(Anomaly(2.0, 3.0, 4, 6, ("u", "x"), "A jump."),),
        below_min_size=(event,),
        outliers=(Outliers("y", 3, ((0, 0), (7, 8))),),
        settled=False,
        health_without_events=Health(False, 0.5, math.nan, (0.9,)),
    )
    text = summary_to_json(summary)
    assert "NaN" not in text and repr(summary_from_json(text)) == repr(summary)
    with pytest.raises(ValueError, match="version 2"):
        summary_from_json(text.replace('"version": 1', '"version": 2'))
