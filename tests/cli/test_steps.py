"""Commands take a step's folder as they take a run."""

from pathlib import Path

import pandas as pd

PIPELINE = """
input: {path: rows.csv, na: ["-999"]}
steps:
  tree: {use: agglomerative, n_clusters: 2}
  last: {use: divisive, n_clusters: 1}
output: run
report: false
"""


def test_a_step_is_exported_cut_and_predicted_from_with_its_run_s_reading(command):
    Path("rows.csv").write_text("x,y\n1,1.5\n2,1\n50,50\n51,52\n-999,51\n70,70\n")
    Path("job.yaml").write_text(PIPELINE)
    assert "Peak memory" in command("run", "job.yaml", "--dry-run").output
    command("run", "job.yaml")
    command("export", "run/steps/tree", "--out", "exported.csv")
    command("predict", "run/steps/tree", "rows.csv", "--out", "predicted.csv")
    for name in ("exported.csv", "predicted.csv"):
        assert pd.read_csv(name)["cluster"].tolist() == [0, 0, 1, 1, 1, 1]
    assert "3 clusters" in command("cut", "run/steps/tree", "-k", 3, "--no-report", "--out", "cut").output
    refused = command("export", "run/steps/tree", "--out", "run/centers.csv", "--overwrite", exit_code=2)
    assert "a part of the run" in refused.output
