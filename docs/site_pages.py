"""MkDocs hooks that make the pages outside docs/: the README, the files it links to, and the API reference.

The menu follows the README's table of pages, and the reference each room's `__all__`.
"""

import posixpath
import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=[^)\s]*\))")
OWN_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
# Public, though no room exports it: importing it loads pymanopt.
OTHER_MODULES = ["biortho.manifolds.pymanopt"]


class SharedEntries(griffe.Extension):
    """Splits an entry for several arguments, such as `phi, psi: text`: the parser takes one name each."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        def split(entry: re.Match[str]) -> str:
            indent, first, others = entry[1], entry[2], entry[3].split(", ")[1:]
            lines = [f"{first}: with `{'`, `'.join(others)}`: {entry[4]}"]
            return "\n".join(indent + line for line in lines + [f"{name}: see `{first}`." for name in others])

        if obj.docstring:
            shared = r"^( {4})(\w+)((?:, \w+)+): (.*(?:\n\1 +.*)*)"
            obj.docstring.value = re.sub(shared, split, obj.docstring.value, flags=re.M)


class ExamplesAsCode(griffe.Extension):
    """Renames `Example:` to `Examples:`. The parser takes only that for code, and the other for prose."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.M)


def public_modules() -> list[str]:
    packages = [
        file for file in ROOT.glob("biortho/**/__init__.py") if "\n__all__ = " in file.read_text("utf-8")
    ]
    return sorted([*(".".join(file.parent.relative_to(ROOT).parts) for file in packages), *OTHER_MODULES])


def on_config(config: MkDocsConfig) -> None:
    pages = re.findall(r"^\| \[(.+?)\]\(docs/(.+?)\)", (ROOT / "README.md").read_text("utf-8"), re.M)
    config.nav = [
        {"Home": "index.md"},
        {"Manual": [{title: page} for title, page in pages]},
        {"API reference": [{module: f"reference/{module}.md"} for module in public_modules()]},
        {"Contributing": "contributing.md"},
    ]


def on_files(files: Files, config: MkDocsConfig) -> None:
    def add(page: str, text: str, inclusion: InclusionLevel = InclusionLevel.INCLUDED) -> None:
        if old := files.get_file_from_path(page):
            files.remove(old)
        files.append(File.generated(config, page, content=text, inclusion=inclusion))

    def on_site(source: str) -> str:
        """The page of a file in the repository. A script, say, gets one that shows its text."""
        if source.startswith("docs/") and not source.endswith(".py"):
            return source.removeprefix("docs/")
        if source not in OWN_PAGES and (ROOT / source).is_file():
            language = "python" if source.endswith(".py") else "text"
            text = f"# {source}\n\n````{language}\n{(ROOT / source).read_text('utf-8')}````\n"
            add(f"files/{source}.md", text, InclusionLevel.NOT_IN_NAV)
        return OWN_PAGES.get(source, f"files/{source}.md")

    def with_site_links(source: str) -> str:
        def target(link: re.Match[str]) -> str:
            file = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
            return posixpath.relpath(on_site(file), posixpath.dirname(on_site(source)) or ".")

        parts = re.split(r"(^```.*?^```|`[^`\n]+`)", (ROOT / source).read_text("utf-8"), flags=re.M | re.S)
        return "".join(part if part.startswith("`") else LINK.sub(target, part) for part in parts)

    for source in [*OWN_PAGES, *(f"docs/{file.src_uri}" for file in files.documentation_pages())]:
        add(on_site(source), with_site_links(source))
    for module in public_modules():
        add(f"reference/{module}.md", f"# {module}\n\n::: {module}\n")
