"""Run the notebooks, to check them or to renew their stored output."""

import argparse
import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="at small sizes")
    mode.add_argument("--save", action="store_true", help="store the output")
    options = parser.parse_args()
    if options.quick:
        os.environ["JAXCG_QUICK"] = "1"
    for path in options.notebooks:
        print(path.name, flush=True)
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=None, record_timing=False).execute(cwd=FOLDER)
        if options.save:
            for cell in notebook.cells:  # Warnings name paths of the machine that ran them.
                if cell.cell_type == "code":
                    cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
