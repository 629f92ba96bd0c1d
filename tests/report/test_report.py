"""The page in a real browser, and the figures as functions."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from oracles import example

import jaxperc
from jaxperc import report
from jaxperc.inference import load_fit
from jaxperc.messages import short_money
from jaxperc.report.pictures import as_svg

HOSTILE = "<script>alert(1)</script> $x^$ 東京"
MEASURE = """<iframe src="page.html" style="width:{width}px;border:0"></iframe><script>
onload = () => {{ const page = frames[0].document; document.body.textContent = JSON.stringify({{
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  drawn: [...page.images].map(image => image.naturalWidth > 0), scripts: page.scripts.length,
  title: page.querySelector('h1').textContent, first: page.querySelector('h2').textContent }}); }};
</script>"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit failed")
def test_the_page_in_chromium(tmp_path, saved_fit):
    (tmp_path / "net.csv").write_text(f"device,parent\nhub,\n{HOSTILE},hub\n")
    book = {
        "policy_id": [HOSTILE],
        "segment": ["retail"],
        "network": [str(tmp_path / "net.csv")],
        "cost_family": ["gamma"],
    }
    options = {"posterior": saved_fit, "draws": 8, "accept": "unconverged"}
    report.write_report(book, tmp_path / "page.html", **options, title=HOSTILE)
    page = (tmp_path / "page.html").read_text()
    assert len(page) < 1e6 and "http" not in re.sub(r'base64,[^"]*|http-equiv', "", page)
    assert all(
        b"<script" not in base64.b64decode(svg) for svg in re.findall(r'base64,([^"]*)', page)
    )
    assert f"<b>{short_money(jaxperc.price(book, **options).total.premium)}<" in page
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if browser is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed: the page was not opened")
    for width in (360, 1100):
        (tmp_path / "frame.html").write_text(MEASURE.format(width=width))
        flags = [
            "--headless",
            "--no-sandbox",
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND",
            "--allow-file-access-from-files",
        ]
        shown = subprocess.check_output(
            [
                browser,
                *flags,
                f"--user-data-dir={tmp_path / 'profile'}",
                "--dump-dom",
                (tmp_path / "frame.html").as_uri(),
            ],
            text=True,
            timeout=120,
        )
        seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown, re.S)[1]))
        assert (
            seen["overflow"] == seen["scripts"] == 0
            and len(seen["drawn"]) >= 12
            and all(seen["drawn"])
        )
        assert seen["title"] == HOSTILE and seen["first"].startswith("Premium")


@pytest.mark.slow
def test_a_large_book_gives_a_small_page(run):
    Path("book.csv").write_text("rate\n" + "0.5\n0.7\n" * 25_000)
    flags = (
        "--set p=0.2 --set q=0.3 --set offspring_mean=5 --set offspring_var=5 --set radius=4 "
        "--set cost_mean=1e3 --set cost_sd=500 --set cost_family=gamma"
    )
    assert run("report", "book.csv", "-o", "page.html", *flags.split()).code == 0
    assert (
        "50,000 policies" in Path("page.html").read_text()
        and Path("page.html").stat().st_size < 3e5
    )


def test_coloured_dots_give_the_same_svg_each_time():
    def draw(ax):
        ax.scatter(range(20), range(20), 70, range(20))
        return ax

    first, second = as_svg(draw, (3, 3)), as_svg(draw, (3, 3))
    assert first == second


def test_figures_draw_on_given_axes_with_labels(saved_fit):
    risk, fit = example(cost_family="gamma"), load_fit(saved_fit)
    for draw, *arguments in [
        (report.plot_exceedance, risk),
        (report.plot_sensitivities, risk),
        (report.plot_premium_map, risk),
        (report.plot_posterior, fit, "p"),
        (report.plot_joint, fit),
        (report.plot_check, fit, "counts"),
    ]:
        ax = Figure().subplots()
        assert draw(*arguments, ax=ax) is ax and ax.get_xlabel() and ax.get_ylabel()
        if draw is report.plot_premium_map:
            assert np.allclose(ax.lines[0].get_xdata(), 0.2)
