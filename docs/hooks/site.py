"""MkDocs' hook. The pages link to files all over the checkout, and this gives each such file a page of the site."""

import posixpath
import re
import runpy
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#\s]+")
OUTSIDE = (
    "README.md",
    "CHANGELOG.md",
    *(f"recipes/{path.parent.name}/README.md" for path in ROOT.glob("recipes/*/README.md")),
)


def _on_site(source: str) -> str:
    if source.startswith("docs/"):
        return source.removeprefix("docs/")
    return source.replace("README.md", "index.md") if source.endswith(".md") else f"source/{source}.md"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = runpy.run_path(str(Path(__file__).with_name("reference.py")))["pages"]()
    waiting = [*OUTSIDE, *(f"docs/{file.src_uri}" for file in files.documentation_pages())]

    def relinked(source: str, text: str) -> str:
        def moved(link: re.Match[str]) -> str:
            target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
            if not target.startswith("docs/") and (ROOT / target).is_file():
                waiting.append(target)
            return posixpath.relpath(_on_site(target), posixpath.dirname(_on_site(source)) or ".")

        return LINK.sub(moved, text)

    while waiting:
        source = waiting.pop()
        if _on_site(source) not in pages:
            text = (ROOT / source).read_text(encoding="utf-8")
            listing = f"# `{source}`\n\n````{Path(source).suffix[1:]}\n{text}````\n"
            pages[_on_site(source)] = relinked(source, text) if source.endswith(".md") else listing
    for place, text in pages.items():
        if written := files.get_file_from_path(place):
            files.remove(written)
        files.append(File.generated(config, place, content=text))
    return files
