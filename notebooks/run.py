"""Runs the notebooks. With --quick they only have to run; without, they keep their new outputs."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

QUICK = "--quick" in sys.argv


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    if not QUICK:
        for cell in notebook.cells:  # warnings name files on this machine; a fit prints its own
            if cell.cell_type == "code":
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        nbformat.write(notebook, path)
    print(f"{path.name} ran")


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)
    if QUICK:
        os.environ["JAXREGIMES_QUICK"] = "1"
    named = [Path(name) for name in sys.argv[1:] if name != "--quick"]
    every = sorted(Path(__file__).parent.glob("*.ipynb"), reverse=True)  # the last takes longest
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, named or every))
