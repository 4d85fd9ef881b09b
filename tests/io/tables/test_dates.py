"""Columns of dates, as the transform `date` has them read."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dclust
from dclust import DclustWarning, InputError
from dclust.io.tables.dates import as_days
from dclust.transforms import Auto, Date

MOMENTS = pd.Series(pd.to_datetime(np.random.default_rng(0).integers(6 * 10**8, 2 * 10**9, 200), unit="s"))
DAYS = MOMENTS.dt.normalize()


def days_of(moments):
    return ((moments - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy()


def read(cells, **parameters):
    return -Date("when", reference="1970-01-01", **parameters).fit_transform(pd.DataFrame({"when": cells}))[
        :, 0
    ]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d-%m-%Y",
        "%m/%d/%Y",
        "%d.%m.%y",
        "%d %b %Y",
        "%A, %B %d, %Y",
        "%d%b%Y",
        "%Y%m%d",
    ],
)
def test_days_in_any_spelling(form):
    assert_array_equal(read(DAYS.dt.strftime(form)), days_of(DAYS))


def test_times_give_the_same_bits_in_any_form():
    zoned = MOMENTS.dt.tz_localize("UTC").dt.tz_convert(datetime.timezone(datetime.timedelta(hours=-3.5)))
    expected = read(MOMENTS)
    assert_allclose(expected, days_of(MOMENTS), rtol=1e-15)
    seconds = (MOMENTS - pd.Timestamp(0)) // pd.Timedelta(seconds=1)
    texts = [MOMENTS.dt.strftime(form) for form in ("%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M:%S %p")]
    texts += [zoned.dt.strftime(form) for form in ("%Y-%m-%d %H:%M:%S%z", "%a, %d %b %Y %H:%M:%S %z")]
    for cells in (zoned, seconds, seconds * 1000, *texts):
        assert_array_equal(read(cells), expected)


def test_other_forms_and_gaps():
    assert_array_equal(
        read(["2020-03", "Mar-20", "", "NA", "-", "43891"]), [18322, 18322, *[np.nan] * 3, 18322]
    )
    assert as_days(pa.array(["18:00", "6:00 am"]), "", "at").tolist() == [0.75, 0.25]


def test_a_doubtful_order_is_told_and_can_be_given():
    with pytest.warns(DclustWarning, match="read with the month first"):
        assert read(["01/02/1970", "01/03/1970"]).tolist() == [1, 2]
    assert read(["01/02/1970", "01/03/1970"], dayfirst=True).tolist() == [31, 59]


def test_a_spec_gives_the_order_and_auto_takes_a_time_for_a_cycle():
    frame = pd.DataFrame({"day": ["01/02/1970", "01/03/1970"], "at": ["23:00", "01:00"]})
    model = dclust.KMeans(2, prepare=["auto", "date:day=dmy"]).fit(frame)
    assert_allclose(sorted(model.cluster_centers_[:, 0]), [31, 59])
    assert_allclose(sorted(model.cluster_centers_[:, 1]), [1 / 24, 23 / 24])
    assert model.get_model().columns.schema.columns == ("day_days_ago", "at_day_sin", "at_day_cos")


def test_a_late_row_settles_the_order_and_new_rows_keep_it(tmp_path):
    (path := tmp_path / "rows.csv").write_text("when,x\n" + "01/02/1970,1\n" * 200_000 + "13/02/1970,2\n")
    date = Date("when", reference="1970-01-01").fit(dclust.open(path))
    assert date.transform(pd.DataFrame({"when": ["02/01/1970"], "x": [0]})).tolist() == [[-1, 0]]
    with pytest.raises(InputError, match="'01/13/1970' in column 'when' does not have the day first"):
        date.transform(pd.DataFrame({"when": ["01/13/1970"], "x": [0]}))


@pytest.mark.parametrize("cells", [["13/01/2020", "01/13/2020"], ["2020-02-30"], ["2020-01-01", "soon"], [7]])
def test_what_is_no_date_is_refused(cells):
    with pytest.raises(InputError, match="in column 'when'"):
        read(cells)


def test_reading_dates_does_not_bring_back_a_column_that_was_dropped():
    frame = pd.DataFrame({"when": DAYS, "x": np.arange(200) % 7, "y": np.arange(200) % 9})
    narrowed = dclust.open(dclust.open(frame), ignore=["y"])
    assert list(Auto().fit(narrowed).get_feature_names_out()) == ["when_days_ago", "x"]


def test_auto_leaves_out_dates_that_it_cannot_read():
    frame = pd.DataFrame({"good": DAYS, "bad": [*DAYS[1:].astype(str), "soon"], "x": np.arange(200) % 7})
    with pytest.warns(DclustWarning, match="Left out as dates or times: 'bad'"):
        assert list(Auto().fit(frame).get_feature_names_out()) == ["good_days_ago", "x"]
