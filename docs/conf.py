"""Sphinx's settings for the site that `make docs` builds.

The source folder is the top of the repository, so a relative link means the same on the site as on
a git host. The pages are plain Markdown: the menu and the docstrings are added while they are read.
"""

import re
import shutil
from pathlib import Path

import vide_fem

TOP = Path(__file__).resolve().parent.parent
# A user never calls the constructors of these, so their arguments are not shown.
NOT_CONSTRUCTED = {"Domain", "Kernel", "Result", "State", "Stats"}

project = "vide_fem"
release = vide_fem.__version__
copyright = "The vide_fem developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md"]
exclude_patterns = [".*", "out"]
myst_heading_anchors = 4
smartquotes = False  # They would turn the prime of u' and the dashes of --out into typography.
default_role = "py:obj"  # `Name` in a docstring is a link.
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # Many are private aliases. The docstrings say what is accepted.
autodoc_default_options = {"members": True, "special-members": "__call__"}
napoleon_use_ivar = True
add_module_names = False
html_theme = "furo"
html_title = f"vide_fem {release}"
html_copy_source = False


def with_menu(readme):
    """The README with a menu of all pages: first those of its table, in that order."""
    listed = re.findall(r"\]\((\S+?)\.md\)", readme.partition("## Documentation")[2])
    files = sorted(path for pattern in include_patterns for path in TOP.glob(pattern))
    present = [path.relative_to(TOP).with_suffix("").as_posix() for path in files]
    pages = [page for page in dict.fromkeys(listed + present) if page != root_doc]
    return "\n".join([readme, "```{toctree}", ":hidden:", *pages, "```"])


def with_docstrings(page):
    """The API page with the reference of each name below the paragraph that lists it.

    Public names that no paragraph lists come last, so that the reference is always complete.
    """
    paragraphs = []
    listed = {"__version__"}
    for paragraph in page.strip().split("\n\n"):
        if re.fullmatch(r"`\w+`(,\s+`\w+`)*", paragraph):
            names = re.findall(r"\w+", paragraph)
            listed.update(names)
            paragraphs.append(", ".join(f"{{py:obj}}`~vide_fem.{name}`" for name in names))
            paragraphs += map(reference, names)
        else:
            paragraphs.append(paragraph)
    others = [name for name in vide_fem.__all__ if name not in listed]
    if others:
        paragraphs += ["## Other names", *map(reference, others)]
    return "\n\n".join(paragraphs)


def reference(name):
    """The Markdown that makes Sphinx describe a public class or function."""
    kind = "class" if isinstance(getattr(vide_fem, name), type) else "function"
    signature = "()" if name in NOT_CONSTRUCTED else ""
    return f"```{{eval-rst}}\n.. auto{kind}:: vide_fem.{name}{signature}\n```"


def complete_page(app, name, source):
    if name == root_doc:
        source[0] = with_menu(source[0])
    elif name == "docs/api":
        source[0] = with_docstrings(source[0])


def write_index(app, error):
    """A web server looks for index.html."""
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", complete_page)
    app.connect("build-finished", write_index)
