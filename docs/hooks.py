"""A hook for MkDocs that runs each notebook, and adds it to the site as a page with its outputs."""

import base64
import functools
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbclient
import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def _stored(source: str) -> nbformat.NotebookNode:
    return nbformat.reads(source, as_version=4)


@functools.cache
def _executed(source: str) -> nbformat.NotebookNode:
    return nbclient.execute(_stored(source), timeout=600)


def _files(name: str, notebook: nbformat.NotebookNode) -> Iterator[tuple[str, str | bytes]]:
    """The pictures of a notebook, and then its page."""
    page = []
    for cell in notebook.cells:
        page.append(f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source)
        for output in cell.get("outputs", []):
            if picture := output.get("data", {}).get("image/png"):
                file = f"{name}_{len(page)}.png"
                yield file, base64.b64decode(picture)
                page.append(f"![The figure that this code draws]({file})")
            elif output.get("name") == "stdout":
                page.append(f"```text\n{output.text.rstrip()}\n```")
    yield f"{name}.md", "\n\n".join(page)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    paths = sorted(NOTEBOOKS.glob("*.ipynb"))
    read = _executed if config.extra["run_notebooks"] else _stored
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        notebooks = pool.map(read, (path.read_text() for path in paths))
    for path, notebook in zip(paths, notebooks, strict=True):
        for name, content in _files(path.stem, notebook):
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files
