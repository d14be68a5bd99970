"""Sphinx's settings for the manual's site, which `make docs` builds.

The pages are plain Markdown, so that they read well in the repository. What only the site needs is
added here as each page is read: the README as the front page, the order of the pages, and the
references that are made from the docstrings.
"""

import inspect
import os
import re
from importlib import import_module
from importlib.metadata import version as installed_version
from pathlib import Path

from pygments.lexers.special import TextLexer

from prefect_uq.flows import NO_TELEMETRY

# The reference imports Prefect.
os.environ.update(NO_TELEMETRY)

ROOT = Path(__file__).parent.parent
# The reference shows every name in the `__all__` of these modules, under these headings.
PUBLIC_MODULES = {
    "prefect_uq": "Studies, campaigns and results",
    "prefect_uq.tasks": "Tasks for your own flow",
    "prefect_uq.samplers": "Samplers",
    "prefect_uq.samplers.metrics": "Metrics of a design",
}
# These names come first, in the order of their use, and the others follow.
LEADING_NAMES = ["Study", "run_campaign", "Result", "Campaign", "ask", "tell", "finish"]
# Pydantic would show every default of a study, and users do not make a result themselves.
SIGNATURES = {"prefect_uq.Study": "(inputs, simulator, **tables)", "prefect_uq.Result": ""}

project = html_title = "prefect-uq"
release = installed_version("prefect-uq")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
# Links to headings are then spelt as they are on GitHub.
myst_heading_anchors = 4
# Otherwise the two hyphens of an option would become a dash.
smartquotes = False
# A name in backticks in a docstring is shown as code, with a link if the reference has it.
default_role = "py:obj"
autodoc_member_order = "bysource"
# The docstrings say in words what each argument may be.
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"
# This theme has its own scripts and uses the reader's fonts, so the site works offline.
html_theme = "furo"
html_show_copyright = False
html_copy_source = False


def front_page():
    """Return the README, with the sidebar's contents taken from its table of pages.

    In that table, a row in bold starts a section, and a row with links adds those pages to it.
    Sphinx warns of any page that is left out.
    """
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    sections = {}
    for cell in re.findall(r"^\|([^|]*)\|", readme.partition("\n## Manual\n")[2], re.M):
        if title := re.fullmatch(r"\s*\*\*(.+)\*\*\s*", cell):
            sections[title[1]] = pages = []
        elif sections:
            pages += re.findall(r"\[([^]]+)\]\(docs/([\w-]+)\.md\)", cell)
    trees = [
        f"```{{toctree}}\n:hidden:\n:caption: {title}\n\n"
        + "".join(f"{label} <{page}>\n" for label, page in pages)
        + "```\n"
        for title, pages in sections.items()
    ]
    # Its links start from the repository's root, and those of a page from this folder.
    readme = re.sub(r"\]\((?!\w+:|#)", "](../", readme).replace("](../docs/", "](")
    return "\n".join([readme, *trees])


def python_reference():
    """Return the directives that show the docstring of every public name."""
    lines = []
    for name, title in PUBLIC_MODULES.items():
        module = import_module(name)
        lines += [f"## {title}", "```{eval-rst}", f".. automodule:: {name}"]
        leading = [member for member in LEADING_NAMES if member in module.__all__]
        for member in dict.fromkeys([*leading, *module.__all__]):
            found = getattr(module, member)
            if inspect.isclass(found):
                kind = "exception" if issubclass(found, Exception) else "class"
                # The samplers' methods are SciPy's, and their module's docstring lists them once.
                members = "" if name == "prefect_uq.samplers" else "\n   :members:"
                lines.append(f".. auto{kind}:: {name}.{member}{members}")
            elif callable(found):
                lines.append(f".. autofunction:: {name}.{member}")
        lines.append("```")
    return "\n\n".join(lines)


def command_reference():
    """Return what --help says of every command, as Markdown."""
    from prefect_uq.cli import app

    text = app.generate_docs(output_format="markdown")
    text = text[text.index("\n## prefect-uq ") :].replace("```console", "```text")
    # The help is plain text, in which <study stem> is no HTML tag.
    return text.replace("<", r"\<")


def without_links_to_folders(text):
    """Name a folder of the repository in place of a link to it, since a site cannot show one."""

    def named(link):
        label, path = link.groups()
        if not (ROOT / path).is_dir():
            return link[0]
        return label if path in label else f"{label} (`{path}`)"

    return re.sub(r"\[([^]]+)\]\(\.\./([^)#]+)\)", named, text)


def complete_page(app, page, source):
    """Add to a page's text what only the site has. Sphinx passes it as a list of one item."""
    if page == "index":
        source[0] = front_page()
    elif page == "python-reference":
        source[0] += "\n" + python_reference()
    elif page == "command-reference":
        source[0] += "\n" + command_reference()
    source[0] = without_links_to_folders(source[0])


def replace_signature(app, kind, name, *details):
    return (SIGNATURES[name], None) if name in SIGNATURES else None


def hide_pydantic_settings(app, kind, name, *details):
    return True if name.startswith("model_") else None


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-signature", replace_signature)
    app.connect("autodoc-skip-member", hide_pydantic_settings)
