from pathlib import Path

import pytest

from nisme_jax.runs.batch import folder_names


@pytest.mark.parametrize(
    "expected",
    [
        {"a/one.csv": "one", "b/two.csv": "two"},
        {"x/mon/run.csv": "mon_run", "x/tue/run.csv": "tue_run", "x/run.csv": "run"},
        {"run.csv": "run_csv", "run.xlsx": "run_xlsx"},
        {"RUN.csv": "RUN_csv", "run.csv": "run_csv_2"},
        {"a/run.csv": "a_run_2", "b/run.csv": "b_run", "a_run.csv": "a_run"},
        {"index.csv.gz": "index.csv_2", "...csv": ".._2"},
    ],
)
def test_folders_never_collide_and_do_not_depend_on_the_order(expected):
    for order in (list(expected), list(expected)[::-1]):
        assert folder_names([Path(name) for name in order]) == [expected[name] for name in order]
