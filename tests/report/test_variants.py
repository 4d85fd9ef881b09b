"""What the variants of K-Means add to the report."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

import dclust
from dclust.report.charts import heat_color
from tests.report.pages import text_of
from tests.support import blobs


def test_the_map_shows_sizes_walls_and_features():
    nodes = np.array([[0.0, 0], [0, 1], [90, 0], [90, 1]])[[0, 2, 1, 3]]
    rows = pd.DataFrame(nodes.repeat([40, 10, 10, 10], axis=0), columns=["<b>wide", "narrow"])
    page = dclust.SelfOrganizingMap(4, radius=0, init=nodes).fit(rows)._repr_html_()
    assert re.findall(r'<circle cx="\d.5" cy="\d.5" r="(0[\d.]+)"', page) == ["0.4", "0.2", "0.2", "0.2"]
    assert '<path d="M1 0v1M1 1v1" stroke="#1e1e1e"' in page
    assert f'<path d="M1 0h1v1h-1zM1 1h1v1h-1z" fill="{heat_color(1.5)}"' in page
    assert "<b>wide" not in page
    assert "<b>wide" in text_of(page)


def test_hidden_rows_leave_nodes_of_few_rows_blank(command):
    np.save("rows.npy", np.array([0.0, 1, 50]).repeat([20, 20, 1])[:, None])
    for run, flags in (("shown", []), ("hidden", ["--hide-rows"])):
        options = ["--param", "radius=0", "--param", "init=[[0],[1],[50]]", *flags]
        command("fit", "rows.npy", "--method", "som", "-k", 3, *options, "--out", run)
        assert ("M2 0h1v1h-1z" in Path(run, "report.html").read_text()) == (run == "shown")
        assert "look there for outliers" not in text_of(Path(run, "report.html"))


def test_weights_and_planes_are_listed():
    x = np.arange(10.0)
    lines = pd.DataFrame({"price": np.concatenate([1 + 2 * x, 20 - x]), "area": np.tile(x, 2)})
    planes = dclust.RegressionKMeans(2, "price", init=np.repeat([0, 1], 10)).fit(lines)
    assert "(intercept) 1 20 area 2 -1" in text_of(planes._repr_html_())
    weighted = dclust.MinkowskiKMeans(2).fit(blobs()[0])
    assert "x1 {:.3g} {:.3g}".format(*weighted.feature_weights_[:, 1]) in text_of(weighted._repr_html_())
