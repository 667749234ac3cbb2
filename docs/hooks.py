"""A hook for MkDocs that adds each notebook to the site, as a page with its stored outputs."""

import base64
from collections.abc import Iterator
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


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
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        for name, content in _files(path.stem, nbformat.read(path, as_version=4)):
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files
