"""What the site needs beyond MkDocs and its plugins. mkdocs.yml names this file."""

import html
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert

_PUBLIC = (Path(__file__).parents[1] / "tests" / "surface.txt").read_text("utf-8")
_LINK = re.compile(r"\[([^\]]+)\]\((\.\./[^)#]+)[^)]*\)")
_MATH = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_page_markdown(markdown, page, config, files):
    """A link to a test or a notebook leads out of the site, so it becomes the file's path."""
    manual = Path(config["docs_dir"]).resolve()

    def replaced(link):
        target = (manual / page.file.src_path).parent.joinpath(link[2]).resolve()
        if target.is_relative_to(manual) or not target.exists():
            return link[0]
        return f"{link[1]} (`{target.relative_to(manual.parent)}`)"

    return _LINK.sub(replaced, markdown)


def on_page_content(content, page, config, files):
    """Equations become MathML, which a browser typesets with no script and no network."""

    def typeset(found):
        display = "block" if found[1] == "div" else "inline"
        return convert(html.unescape(found[2]).replace("{aligned}", "{align*}"), display=display)

    return _MATH.sub(typeset, content)


class Docstrings(griffe.Extension):
    """It hides the methods that are not pinned as public, and renames the section `Example:`."""

    def on_class_members(self, *, cls, **details):
        if f".{cls.name}." in _PUBLIC:
            for name, member in cls.members.items():
                if f".{cls.name}.{name}" not in _PUBLIC and not member.is_alias:
                    member.docstring = None

    def on_instance(self, *, obj, **details):
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
