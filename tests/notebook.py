"""Runs a notebook, and prints as JSON the first row of each frame that is named after its path."""

import sys

import nbclient
import nbformat


def main() -> None:
    path, *frames = sys.argv[1:]
    notebook = nbformat.read(path, as_version=4)
    rows = ", ".join(f"{name!r}: {name}.iloc[0]" for name in frames)
    notebook.cells.append(nbformat.v4.new_code_cell(f"print(pd.DataFrame({{{rows}}}).to_json(date_format='iso'))"))
    nbclient.NotebookClient(notebook, timeout=300).execute()
    print(notebook.cells[-1].outputs[-1].text, end="")


main()
