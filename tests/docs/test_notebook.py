"""The example notebook runs in a real kernel, and the manual gives its figures."""

import json
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from support import ROOT

FINDINGS = """
import json
nadirs = {name: result.after["nadir_hz"] for name, result in tuned.items()}
print(json.dumps([sites.best, nadirs, runs.rows, trips.worst, trips.rows[0]["nadir_hz"], by_model.rankings]))
"""


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_deployment_study_runs_and_its_page_agrees():
    notebook = nbformat.read(ROOT / "examples" / "deployment_study.ipynb", as_version=4)
    code = [line for cell in notebook.cells if cell.cell_type == "code" for line in cell.source.splitlines() if line]
    assert len(code) <= 22
    notebook.cells.append(nbformat.v4.new_code_cell(FINDINGS))
    NotebookClient(notebook, timeout=500).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    page = (ROOT / "docs/guide/deployment-study.md").read_text(encoding="utf-8")
    figures = sorted(file.name for file in Path().glob("*.png"))
    assert figures == sorted(re.findall(r"\.\./images/(.+?\.png)", page))
    assert sum("image/png" in output.get("data", {}) for output in outputs) == len(figures)  # each is shown once
    best, predicted_hz, runs, worst, worst_hz, rankings = json.loads(outputs[-1]["text"])
    assert "{}, {} and {}".format(*best) in page and f"{worst}, with a nadir of {worst_hz:.3f} Hz" in page
    for row in runs:
        assert row["nadir_hz"] == pytest.approx(predicted_hz[row["name"]], abs=1e-7)
        assert re.search(rf"\| {row['name']} \|.*\| {row['nadir_hz']:.3f} \| {row['peak_p_mw']:.0f} \|", page)
    for ranking in rankings:
        assert f"| `{ranking['model']}` | {ranking['best'][0]} | {ranking['baseline']:.2f} |" in page
