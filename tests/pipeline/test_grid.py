import json
import re
from itertools import product
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml
from sklearn.metrics import calinski_harabasz_score

import dclust
from dclust.pipeline.definition import json_schema, read_definition
from tests.support import labels_in

JOB = """\
input: rows.npy
steps:
  tries:
    use: kmeans
    grid:
      n_clusters: [2, 3, 4]
      scale: [none, range]
  agreed: {use: consensus, of: [tries], n_clusters: 3}
output: run
"""


def test_a_grid_is_its_steps_on_shared_passes_and_the_report_compares_them(command):
    random = np.random.default_rng(0)
    rows = random.normal(size=(300, 2)) + np.array([[0, 0], [9, 0], [0, 9]])[random.integers(3, size=300)]
    np.save("rows.npy", rows)
    Path("job.yaml").write_text(JOB)
    jsonschema.validate(yaml.safe_load(JOB), json_schema())
    printed = command("run", "job.yaml").stdout
    names = [f"tries-{number}" for number in range(1, 7)]
    steps = json.loads(Path("run/summary.json").read_text())["steps"]
    assert (list(steps), steps["agreed"]["of"]) == ([*names, "agreed"], names)
    assert [list(stage["steps"]) for stage in dclust.Pipeline("job.yaml").plan()["stages"]] == [
        names,
        ["agreed"],
    ]
    section = re.search('id="grid-tries".*?</section>', Path("run/report.html").read_text(), re.DOTALL)[0]
    table = [re.findall("<t[dh]>(.*?)</t[dh]>", line) for line in re.findall("<tr>.*?</tr>", section)]
    assert table[0][:3] == ["step", "n_clusters", "scale"]
    for name, cells, (k, scale) in zip(names, table[1:], product([2, 3, 4], ["none", "range"]), strict=True):
        labels = dclust.KMeans(k, scale=scale, random_state=0).fit(rows).labels_
        np.testing.assert_array_equal(labels_in(f"run/steps/{name}"), labels)
        assert cells[:5] == [name, str(k), scale, str(k), str(np.bincount(labels).min())]
        assert re.search(rf"^{name} +{k} +{scale} ", printed, re.MULTILINE)
        index = cells[table[0].index("Calinski-Harabasz")]
        assert ("<b>" in index) == (k == 3)
        assert scale != "none" or f"{calinski_harabasz_score(rows, labels):,.1f}" in index


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("n_clusters: [", "n_cluster: [", r"line 6: steps.tries.grid.n_cluster: .*did you mean 'n_clusters'"),
        ("[2, 3, 4]", "4", r"line 6: .*give a list"),
        ("[2, 3, 4]", "[]", r"line 6: .*give a list"),
        ("[2, 3, 4]", "[2, 0]", r"line 6: steps.tries.grid.n_clusters: n_clusters is 0"),
        ("[2, 3, 4]", "[2, 3, 2]", r"line 6: .*2 is listed twice"),
        ("[2, 3, 4]", str(list(range(2, 102))), r"line 5: .*200 steps, and the pipeline has room for 199"),
        ("scale: [none, range]", "use: [kmeans, mixture]", r"line 7: .*only a method's parameters"),
        ("    grid:", "    scale: none\n    grid:", r"line 8: .*also sets scale"),
        ("    grid:", "    grid: {}\n    init:", r"line 5: steps.tries.grid: list the values"),
        ("    grid:", "    grid: [1]\n    init:", r"line 5: steps.tries.grid: list the values"),
        ("    grid:", "    gird:", r"line 5: steps.tries.gird: "),
        ("agreed:", "Tries-2:", r"line 8: .*a unique name"),
        ("  tries:", f"  {'t' * 63}:", r"line 3: .*up to 64"),
    ],
)
def test_a_bad_grid_gets_one_line(tmp_path, old, new, message):
    (tmp_path / "job.yaml").write_text(JOB.replace(old, new, 1))
    with pytest.raises(dclust.InputError, match=message) as caught:
        read_definition(tmp_path / "job.yaml")
    assert "\n" not in str(caught.value)


def test_a_grid_may_vary_the_preparation_and_a_consensus_and_be_overridden(tmp_path):
    text = JOB.replace("scale: [none, range]", "prepare: [null, [log]]") + "prepare: clip\n"
    (tmp_path / "job.yaml").write_text(
        text.replace("[tries], n_clusters: 3", "[tries-2], grid: {n_clusters: [2, 3]}")
    )
    steps = read_definition(tmp_path / "job.yaml", ["steps.tries.grid.n_clusters=[5]"]).steps
    assert [(step.name, step.parameters, step.of) for step in steps] == [
        ("tries-1", {"n_clusters": 5, "prepare": None}, ()),
        ("tries-2", {"n_clusters": 5, "prepare": ["log"]}, ()),
        ("agreed-1", {"n_clusters": 2}, ("tries-2",)),
        ("agreed-2", {"n_clusters": 3}, ("tries-2",)),
    ]


def test_a_map_keeps_its_own_parameter_grid_which_a_grid_may_vary(command):
    np.save("rows.npy", np.random.default_rng(0).normal(size=(60, 2)))
    steps = {
        "maps": {"use": "som", "grid": {"grid": [[1, 2], [1, 3]]}},
        "map": {"use": "som", "grid": [2, 2]},
    }
    keys = {"input": "rows.npy", "steps": steps}
    jsonschema.validate(keys, json_schema())
    results = dclust.Pipeline(keys).run("run")["steps"]
    assert {name: own["n_clusters"] for name, own in results.items()} == {"maps-1": 2, "maps-2": 3, "map": 4}
