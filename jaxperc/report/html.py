"""Fill one of the pages' templates, and write it whole or not at all."""

from jaxperc.files.formats.output import whole_file
from jaxperc.files.formats.places import FilePath
from jaxperc.version import __version__

PAGES = (".html", ".htm")


def write_html(template: str, output: FilePath, **contents: object) -> None:
    """Every text is escaped, since keys and levels come from the user's files."""
    import jinja2

    loader, strict = jinja2.PackageLoader("jaxperc.report", ""), jinja2.StrictUndefined
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=strict)
    page = templates.get_template(template).render(version=__version__, **contents)
    with whole_file(output) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")
