"""Fill one of the pages' templates, and write it whole or not at all."""

from jaxperc.files.formats.output import whole_file
from jaxperc.files.formats.places import FilePath
from jaxperc.version import __version__

PAGES = (".html", ".htm")  # the suffixes that a page's path may have


def write_html(template: str, output: FilePath, **contents: object) -> None:
    """Fill the ``template`` with the ``contents``, and write the page to ``output``.

    Every text is escaped, since keys and levels come from the user's files. A name that the
    template uses and ``contents`` lacks is an error.
    """
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxperc.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = templates.get_template(template).render(version=__version__, **contents)
    with whole_file(output) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")
