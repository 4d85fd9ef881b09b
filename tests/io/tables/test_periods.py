"""Columns of pandas Periods are dates, wherever they come from."""

import subprocess
import sys

import pandas as pd
import pyarrow as pa
import pytest

import dclust

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
NOTICE = "Left out as dates or times: 'when'."


def sales(frequency):
    periods = pd.period_range("2020", periods=4, freq=frequency)
    return pd.DataFrame(
        {"when": pd.array([None, *periods, *periods], periods.dtype), "sold": [3.5, 1, 8] * 3}
    )


@pytest.mark.parametrize("frequency", ["Y", "Q", "M", "D"])
@pytest.mark.parametrize("form", [pd.DataFrame, pa.table, lambda frame: frame.astype({"when": object})])
def test_periods_in_a_frame_are_left_out(frequency, form):
    data = dclust.open(form(sales(frequency)))
    assert list(data.columns) == ["sold"]
    assert NOTICE in data.notices


def test_periods_in_files_are_left_out_by_a_process_that_has_seen_none(tmp_path):
    """Such a process reads them as integers, since pandas has not yet registered their type with Arrow."""
    sales("Q").to_parquet(tmp_path / "sales.parquet")
    sales("Q").to_feather(tmp_path / "sales.feather")
    program = (
        "import dclust, pyarrow.parquet as pq\n"
        "for source in 'sales.parquet', 'sales.feather', pq.read_table('sales.parquet'):\n"
        "    print(*dclust.open(source).notices)"
    )
    run = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout.splitlines() == [NOTICE] * 3, run.stderr


def test_periods_can_be_named_as_categories():
    assert len(dclust.open(sales("Q"), categorical="when").categories["when"]) == 4
