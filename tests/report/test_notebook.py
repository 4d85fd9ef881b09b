from xml.etree import ElementTree

import numpy as np
import pytest
from sklearn import config_context
from sklearn.exceptions import NotFittedError

import dclust
from tests.report.pages import text_of
from tests.support import blobs, mixed_frame

SVG = "{http://www.w3.org/2000/svg}"


def test_a_fitted_model_describes_its_clusters_and_so_does_a_loaded_one(tmp_path):
    frame = mixed_frame()[0]
    model = dclust.KMeans("2:5", scale="zscore")
    assert "cluster_sizes_" not in model._repr_mimebundle_()["text/html"]
    with pytest.raises(NotFittedError):
        model.plot()
    shown = model.fit(frame)._repr_mimebundle_(include=None, exclude=None)
    assert shown["text/plain"] == repr(model)
    assert f"high income ({frame.income.groupby(model.labels_).mean().max():,.0f})" in text_of(
        shown["text/html"]
    )
    assert "Lerman picks" in text_of(shown["text/html"])
    model.save(tmp_path)
    assert dclust.load(tmp_path)._repr_html_() == shown["text/html"]
    assert dclust.load(tmp_path).plot(frame).svg == model.plot(frame).svg
    with config_context(display="text"):
        assert list(model._repr_mimebundle_()) == ["text/plain"]


def test_a_mode_is_not_shown_as_a_share():
    shown = text_of(dclust.KPrototypes(3, scale="zscore").fit(mixed_frame()[0])._repr_html_())
    assert "plan: chiefly pro" in shown
    assert "100%" not in shown


def test_a_plot_puts_each_row_in_its_place_and_color(tmp_path):
    rows = blobs(300, 2, 4, spread=20)[0]
    model = dclust.KMeans(4).fit(rows)
    model.plot(rows).save(tmp_path / "map.svg")
    dots = {}
    for path in ElementTree.parse(tmp_path / "map.svg").find(f"{SVG}g"):
        places = [dot.removeprefix("M").split() for dot in path.get("d").split("h0")[:-1]]
        dots.setdefault(path.get("stroke"), []).extend(np.array(places, float))
    assert sorted(map(len, dots.values())) == sorted(model.cluster_sizes_)
    drawn = np.array([np.mean(own, axis=0) for own in sorted(dots.values(), key=len)])
    centers = model.cluster_centers_[np.argsort(model.cluster_sizes_)]
    assert np.corrcoef(drawn[:, 0], centers[:, 0])[0, 1] > 0.9999
    assert np.corrcoef(drawn[:, 1], centers[:, 1])[0, 1] < -0.9999
    assert len(ElementTree.fromstring(model.plot()._repr_svg_()).findall(f".//{SVG}ellipse")) == 4
    with pytest.raises(dclust.InputError, match="SVG"):
        model.plot().save(tmp_path / "map.png")


@pytest.mark.parametrize("kind", ["noise", "curves"])
def test_a_square_number_of_columns_is_not_yet_a_picture(kind):
    rows = np.random.default_rng(0).normal(size=(200, 144))
    rows = rows if kind == "noise" else rows.cumsum(axis=1)
    assert "<img" not in dclust.KMeans(3).fit(rows)._repr_html_()
