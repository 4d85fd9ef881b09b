import json
from pathlib import Path

import jsonschema
import pytest
import yaml

from dclust import InputError, Pipeline
from dclust.pipeline.definition import json_schema, read_definition

PIPELINES = Path(__file__).parents[2] / "pipelines"
GOOD = """\
input:
  path: absent.csv
  ignore: [no, id]
scale: range
steps:
  sweep:
    use: kmeans
    n_clusters: 2:12
    tol: 1e-3
  agreed: {use: consensus, of: [sweep]}
output: runs/a
"""


@pytest.fixture
def read(tmp_path):
    def reading(text, *overrides, encoding="utf-8"):
        (tmp_path / "job.yaml").write_bytes(text.encode(encoding))
        return read_definition(tmp_path / "job.yaml", overrides)

    return reading


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_values_mean_what_they_say_and_paths_start_at_the_file(read, tmp_path, encoding, end):
    definition = read(GOOD.replace("\n", end), encoding=encoding)
    assert definition.steps[0].parameters == {"n_clusters": "2:12", "tol": 0.001}
    assert definition.options.ignore == ("no", "id")
    assert (definition.sources, definition.output) == ((str(tmp_path / "absent.csv"),), tmp_path / "runs/a")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("scale:", "scael:", r"job.yaml, line 4: scael: .*did you mean 'scale'"),
        ("  ignore", "  ignor", r"line 3: input.ignor: .*did you mean 'ignore'"),
        ("  path", "  paht", r"line 2: input.paht: .*did you mean 'path'"),
        ("range", "rnage", r"line 4: scale: .*did you mean 'range'"),
        ("use: kmeans", "use: kmaens", r"line 7: steps.sweep.use: .*did you mean 'kmeans'"),
        ("use: kmeans", "uses: kmeans", r"line 7: steps.sweep.uses: .*did you mean 'use'"),
        ("n_clusters", "n_cluster", r"line 8: steps.sweep.n_cluster: .*did you mean 'n_clusters'"),
        ("2:12", "12:2", r"line 8: steps.sweep.n_clusters: .*reversed"),
        ("tol: 1e-3", "criterion: lermann", r"line 9: steps.sweep.criterion: .*did you mean 'lerman'"),
        ("1e-3", "small", r"line 9: steps.sweep.tol: tol is 'small'"),
        ("[sweep]", "[swep]", r"line 10: steps.agreed.of.0: .*did you mean 'sweep'"),
        ("[sweep]", "[agreed]", r"line 10: .*no earlier step 'agreed'"),
        (", of: [sweep]", "", r"line 10: .*needs members"),
        ("agreed:", "../up:", r"line 10: .*letters, digits"),
        ("agreed:", "sweep:", r"line 10: steps.sweep: the key is given twice"),
        ("scale: range", "memory: much", r"line 4: memory: "),
        ("  ignore: [no, id]", "  decimal: dash", r"line 3: input.decimal: "),
        ("input:\n  path: absent.csv\n  ignore: [no, id]\n", "", "'input' is missing"),
        ("    tol", "   tol", r"line 9: not valid YAML"),
        ("range", "!!python/object/apply:os.getcwd []", r"line 4: not valid YAML"),
        ("range", "&loop [*loop]", "alias"),
        (GOOD, "", "holds no keys"),
    ],
)
def test_a_mistake_is_placed_before_any_data_are_read(read, old, new, message):
    with pytest.raises(InputError, match=message) as caught:
        read(GOOD.replace(old, new))
    assert "\n" not in str(caught.value)


def test_aliases_cannot_blow_up(read):
    levels = "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 10)}]\n" for n in range(1, 12))
    with pytest.raises(InputError, match="fewer aliases"):
        read(f"a0: &a0 1\n{levels}")


def test_overrides(read):
    definition = read(GOOD, "steps.sweep.n_clusters=5", "seed=3", "input.path=here.csv", "input.ignore=[a]")
    assert (definition.steps[0].parameters["n_clusters"], definition.seed) == (5, 3)
    assert (definition.sources, definition.options.ignore) == (("here.csv",), ("a",))
    with pytest.raises(InputError, match=r"--set: steps.sweep.max_itr: .*'max_iter'"):
        read(GOOD, "steps.sweep.max_itr=5")
    with pytest.raises(InputError, match=r"--set: steps.swep: .*'sweep'"):
        read(GOOD, "steps.swep.max_iter=5")
    short = read("input: a.csv\nsteps: {a: {use: kmeans}}", "input.ignore=[id]")
    assert (short.sources[0].endswith("/a.csv"), short.options.ignore) == (True, ("id",))


def test_a_mapping_is_checked_like_a_file():
    with pytest.raises(InputError, match="did you mean 'n_clusters'"):
        Pipeline({"input": Path("a.csv"), "steps": {"a": {"use": "kmeans", "nclusters": 3}}})


def test_the_published_schema_is_current_and_takes_the_examples():
    schema = json.loads((PIPELINES / "schema.json").read_text())
    assert schema["$defs"]["StepKeys"]["allOf"] == json_schema()["$defs"]["StepKeys"]["allOf"]
    assert list(schema["properties"]) == list(json_schema()["properties"])
    for path in PIPELINES.glob("*.yaml"):
        jsonschema.validate(yaml.safe_load(path.read_text()), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"input": "a.csv", "steps": {"a": {"use": "kmeans", "n_cluster": 3}}}, schema)
