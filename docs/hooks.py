"""MkDocs hooks, so that the same Markdown reads well in a clone and on the site.

The README becomes the home page, a link out of docs/ leads to a page that shows the file, and the
tables of api.md are followed by the docstrings of the names in them.
"""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[1]
TOP_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
LOCAL_LINK = re.compile(r"\]\((?!\w+:)([^)#]+)")
API_ROW = re.compile(r"^\| `([\w.]+)` \|.*\|(.*)\|$", re.MULTILINE)


class ExamplesAsCode(griffe.Extension):
    """Griffe shows a docstring's examples as code only under the plural heading."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def on_files(files, config):
    """Add the pages that are made from files outside docs/."""
    for source, page in TOP_PAGES.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        text = LOCAL_LINK.sub(lambda link: f"](../{link[1]}".replace("../docs/", ""), text)
        files.append(File.generated(config, page, content=text))
    links = {
        link
        for page in files.documentation_pages()
        for link in LOCAL_LINK.findall(page.content_string)
    }
    outside = {link.removeprefix("../").rstrip("/") for link in links if link.startswith("../")}
    for path in sorted(outside - TOP_PAGES.keys()):
        if (ROOT / path).exists():
            content, unlisted = _show_source(path), InclusionLevel.NOT_IN_NAV
            files.append(
                File.generated(config, _page_for(path), content=content, inclusion=unlisted)
            )
    return files


def on_page_markdown(markdown, page, **_):
    """Point links at those pages, and write out the API reference."""
    markdown = re.sub(r"\]\(\.\./([^)#]+)", lambda link: f"]({_page_for(link[1])}", markdown)
    if page.file.src_uri == "api.md":
        for name, members in API_ROW.findall(markdown):
            markdown = markdown.replace(f"\n| `{name}` |", f"\n| [`{name}`][alphanet_pl.{name}] |")
            shown = ", ".join(re.findall(r"`(\w+)`", members))
            markdown += f"\n\n::: alphanet_pl.{name}\n    options:\n      members: [{shown}]\n"
    return markdown


def _page_for(path):
    return TOP_PAGES.get(path, f"source/{path.rstrip('/')}.md")


def _show_source(path):
    """A page that lists one file, or every source file of a folder."""
    whole = ROOT / path
    sources = [whole] if whole.is_file() else sorted([*whole.rglob("*.py"), *whole.rglob("*.yaml")])
    sections = [f"# {path}"]
    for source in sources:
        if source != whole:
            sections.append(f"## `{source.relative_to(whole)}`")
        sections.append(f"````{source.suffix[1:]}\n{source.read_text(encoding='utf-8')}````")
    return "\n\n".join(sections)
