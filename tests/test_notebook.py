from pathlib import Path

import nbclient
import nbformat


def test_the_example_notebook_runs_and_shows_its_results():
    notebook = nbformat.read(Path(__file__).parent.parent / "docs" / "tour.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=".", timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output["data"] for output in outputs if "data" in output]
    html = "".join(data.get("text/html", "") for data in shown)
    assert '<progress value="3" max="3">' in html
    assert "<summary>Signals" in html
    assert "3 cases, 0 failed" in html
    assert sum("application/vnd.plotly.v1+json" in data for data in shown) == 2
    assert not [output for output in outputs if output.get("name") == "stderr"]
