"""A MkDocs hook that gives the site a page for each file outside docs/ that the manual links to.

So a link such as ../examples/real_robot.py works in the repository and in the site alike.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
INSIDE, OUTSIDE = "docs/", "repository/"
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = list(files.documentation_pages())
    for page in pages:  # The list grows as it is read.
        for link in LINK.findall(page.content_string):
            target = _target(link, page)
            if not target.startswith(INSIDE) and _in_site(target) not in files.src_uris:
                pages.append(File.generated(config, _in_site(target), content=_markdown(target)))
                files.append(pages[-1])
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    folder = posixpath.dirname(page.file.src_uri) or "."
    return LINK.sub(
        lambda link: posixpath.relpath(_in_site(_target(link[0], page.file)), folder), markdown
    )


def _target(link: str, page: File) -> str:
    """The path in the repository to which a link leads."""
    uri = page.src_uri
    origin = uri.removeprefix(OUTSIDE) if uri.startswith(OUTSIDE) else INSIDE + uri
    return posixpath.normpath(posixpath.join(posixpath.dirname(origin), link))


def _in_site(path: str) -> str:
    if path.startswith(INSIDE):
        return path.removeprefix(INSIDE)
    return f"{OUTSIDE}{path.removesuffix('.md')}.md"


def _markdown(path: str) -> str:
    text = (ROOT / path).read_text("utf-8")
    if path.endswith(".md"):
        return text
    return f"# {path}\n\n````{Path(path).suffix.lstrip('.')}\n{text}````\n"
