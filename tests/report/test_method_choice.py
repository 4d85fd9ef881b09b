"""The page and the printed summary of `--method auto` say why it chose, and how to fit each runner-up."""

import html
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import make_circles

import dclust
from tests.report.pages import said, text_of
from tests.report.test_run_report import summary_in
from tests.support import labels_in

DOTS = "The sampled rows, as this candidate clusters them"


def rings():
    return pd.DataFrame(make_circles(400, factor=0.4, noise=0.04, random_state=0)[0], columns=["x", "y"])


def codes_in(page):
    """The command or the call under each candidate."""
    cards = re.findall(r'<article class="card candidate.*?</article>', page, re.DOTALL)
    return [html.unescape(re.search("<pre>(.*)</pre>", card, re.DOTALL)[1]) for card in cards]


def test_each_command_fits_its_candidate_on_the_rows_as_they_were_read(command):
    rng, name = np.random.default_rng(0), "it's $HOME <b>.csv"
    groups = np.arange(300) % 3
    frame = pd.DataFrame(
        {"spend": np.exp(2.5 * groups + rng.normal(0, 0.3, 300)), "junk, too": rng.random(300)}
    )
    frame = frame.assign(age=30 * (groups == 1) + rng.normal(40, 3, 300), paid=rng.random(300))
    frame.to_csv(name, sep=";", decimal=",", index=False)
    flags = "--ignore", '"junk, too"', "--describe", "paid", "--seed", 7, "--delimiter", ";"
    printed = command("fit", name, "--method", "auto", *flags, "--out", "run").stdout
    summary, codes = summary_in("run"), codes_in(Path("run/report.html").read_text())
    choice = summary["method_choice"]
    assert codes == [each["command"] for each in choice["candidates"]]
    assert len(codes) > 1
    assert all(code in printed for code in codes[1:])
    assert choice["reason"] in " ".join(printed.split())
    assert choice["reason"] in said("run", "method")
    for candidate, code in zip(choice["candidates"], codes, strict=True):
        _, *arguments = shlex.split(code)
        command(*arguments, "--no-report")
        again = summary_in(arguments[-1])
        [step] = again["steps"].values()
        assert (step["use"], step["n_clusters"]) == (candidate["method"], candidate["n_clusters"])
        assert step["parameters"]["random_state"] == 7
        assert [again[key] for key in ("columns", "preparation", "scale")] == [
            summary[key] for key in ("columns", "preparation", "scale")
        ]
    np.testing.assert_array_equal(labels_in(shlex.split(codes[0])[-1]), labels_in("run"))


def test_chosen_rings_are_judged_by_density_and_hidden_rows_are_not_drawn(command):
    rings().to_csv("rings.csv", index=False)
    printed = command("fit", "rings.csv", "--method", "auto", "--out", "run").stdout
    assert "DBCV" in printed
    assert "silhouette" not in (printed + said("run")).lower()
    assert "the same clusters come back" in said("run", "findings")
    assert Path("run/report.html").read_text().count(DOTS) == len(
        summary_in("run")["method_choice"]["candidates"]
    )
    assert "picture" not in json.dumps(summary_in("run"))
    command("report", "run", "--hide-rows", "--out", "hidden.html")
    assert DOTS not in Path("hidden.html").read_text()
    assert "Runner-up" in text_of(Path("hidden.html"), "method")


def test_python_gets_calls_in_place_of_commands(tmp_path):
    rows = rings()
    model = dclust.AutoCluster(random_state=3, prepare=["weight:x=1.5"]).fit(rows)
    model.report(rows, tmp_path / "page.html")
    calls = codes_in((tmp_path / "page.html").read_text())
    assert calls == codes_in(model._repr_html_())
    fits = [eval(call, {"dclust": dclust, "X": rows}) for call in calls]
    assert [each.n_clusters_ for each in fits] == [each["n_clusters"] for each in model.candidates_]
    assert all(each.preparation_ == model.preparation_ and each.random_state == 3 for each in fits)
    np.testing.assert_array_equal(fits[0].labels_, model.labels_)
