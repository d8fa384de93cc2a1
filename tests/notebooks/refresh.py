"""Run the notebooks, or those named, and store them with their outputs."""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"

if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(NOTEBOOKS.glob("*.ipynb"))):
        notebook = nbformat.read(path, 4)
        with tempfile.TemporaryDirectory() as folder:
            settings = {"timeout": None, "record_timing": False, "coalesce_streams": True}
            NotebookClient(notebook, **settings).execute(cwd=folder)
        notebook.metadata.pop("widgets", None)
        for cell in notebook.cells:
            if "outputs" in cell:  # progress bars say nothing once they are done
                cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
        nbformat.write(notebook, path)
        print(path.name, f"{path.stat().st_size // 1000} kB", flush=True)
