"""The reader of tutorial 5 gives the clean file's table, or one line that names the cause."""

import numpy as np
import pandas as pd
import pytest
from returns_file import read_returns

pytestmark = pytest.mark.tutorial
CLEAN = pd.DataFrame(
    np.random.default_rng(0).normal(size=(12, 3)).round(4) / 10, columns=["Nestlé", "b", "c"]
).round(5)
WEEKS = pd.date_range("2003-12-01", periods=12, freq="7D")
MONTHS = pd.date_range("2019-08-01", periods=12, freq="MS")


def saved(labels=None, order=slice(None), **options):
    table = CLEAN if labels is None else CLEAN.set_axis(pd.Index(labels, name="date"))
    return table.iloc[order].to_csv(index=labels is not None, **options)


BACKWARDS, DATED = slice(None, None, -1), saved(WEEKS)
READABLE = {
    "no dates": saved(),
    "yyyymmdd": saved(WEEKS.strftime("%Y%m%d")),
    "yyyymmdd, newest first": saved(WEEKS.strftime("%Y%m%d"), BACKWARDS),
    "shuffled": saved(WEEKS, np.random.default_rng(0).permutation(12)),
    "day first, newest first": saved(WEEKS.strftime("%d.%m.%Y"), BACKWARDS, sep=";", decimal=","),
    "month first, newest first": saved(WEEKS.strftime("%m/%d/%y"), BACKWARDS),
    "months by name": saved(WEEKS.strftime("%b %d, %Y"), BACKWARDS),
    "months of two years": saved(MONTHS.strftime("%b-%y")),
    "months with a point": saved(MONTHS.strftime("%m.%Y"), BACKWARDS),
    "ddmmyyyy": saved(WEEKS.strftime("%d%m%Y"), BACKWARDS),
    "the year last": saved(WEEKS.strftime("KW %V/%G"), BACKWARDS),
    "year and month": CLEAN.assign(year=MONTHS.year, month=MONTHS.month)[::-1].to_csv(index=False),
    "week numbers": saved(WEEKS.strftime("%G-W%V"), BACKWARDS),
    "serial days": saved(37956 + 7 * np.arange(12), BACKWARDS),
    "fractions of years": saved(2004 + np.arange(12) / 52, BACKWARDS),
    "a saved index, and the dates last": CLEAN.assign(day=WEEKS)[::-1].reset_index(drop=True).to_csv(),
    "row names from R": saved(WEEKS, index_label=False, sep="\t"),
    "remarks": f"sep=,\nWeekly returns,,,\n\n{DATED},,,\nSource: a broker\n",
    "percent": (100 * CLEAN).map("{:.3f}%".format).to_csv(index=False),
    "Windows": DATED.replace("\n", "\r\n").encode("cp1252"),
    "UTF-16": saved(WEEKS, sep="\t").encode("utf-16"),
}
REFUSED = {
    "is empty": "",
    "0 rows": "a,b,c\n",
    "Add a header": saved(WEEKS, header=False),
    "spreadsheet": b"PK\x03\x04\x14\x00",
    "one column": saved(sep=" "),
    "Line 14 is a summary": DATED + "Total,1,2,3\n",
    "Line 14 has no value under 'b'": DATED + "2004-03-01,0.1,,0.2\n",
    "Line 14 has 'NA'": DATED + "2004-03-01,0.1,NA,0.2\n",
    "Line 14 has more cells": DATED + "2004-03-01,0,1,0,2,0,3\n",
    "Line 14 repeats the date": DATED + "2003-12-01,0.1,0.1,0.2\n",
    "Line 14 has 'soon' among the dates": DATED + "soon,0.1,0.1,0.2\n",
    "read in two ways": saved(
        [f"{1 + k % 3:02}/{1 + k // 3:02}/2004" for k in range(12)], [0, 5, 1, 9, 3, 2]
    ),
    "Two columns are named 'b'": DATED.replace(",c", ",b"),
}


def read(content, tmp_path):
    (tmp_path / "returns.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_returns(tmp_path / "returns.csv")


@pytest.mark.parametrize("name", READABLE)
def test_a_file_is_read_as_people_save_it(name, tmp_path):
    pd.testing.assert_frame_equal(read(READABLE[name], tmp_path), CLEAN, rtol=1e-12)


@pytest.mark.parametrize("cause", REFUSED)
def test_a_doubtful_file_is_refused_in_one_line(cause, tmp_path):
    with pytest.raises(ValueError, match=cause) as caught:
        read(REFUSED[cause], tmp_path)
    assert "\n" not in str(caught.value)


def test_a_change_of_order_is_announced(tmp_path, capsys):
    read(READABLE["yyyymmdd, newest first"], tmp_path)
    assert "line 13 comes first" in capsys.readouterr().out
