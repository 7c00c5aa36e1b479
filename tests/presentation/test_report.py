"""The one-page report, as text and in a real browser."""

import html
import shutil

import pytest

import panel_trop as pt
from tests.helpers import FORMULA, generate

NASTY = "<script>window.ran=1</script><img src=x onerror='window.ran=1'>$\\x$"


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    data = generate(n=8, starts=(7,)).assign(
        unit=lambda d: NASTY + d["unit"], y=lambda d: d["y"] + 20
    )
    path = tmp_path_factory.mktemp("report") / "report.html"
    result = pt.sdid("`<b>y</b>` ~ treated | unit + time", data.rename(columns={"y": "<b>y</b>"}))
    assert result.report(path) == path.read_text(encoding="utf-8")
    return result, path


def test_it_opens_with_the_finding_and_explains_what_cannot_run(page):
    result, path = page
    text = path.read_text(encoding="utf-8")
    finding = html.unescape(text.split('<p class="finding">')[1].split("</p>")[0])
    assert f"{result.att:.3g}" in finding and "higher" in finding and NASTY in finding
    assert "needs a treatment that switches off" in text and text.count("<img") == 6
    assert "<script" not in text and "<b>" not in text


@pytest.mark.parametrize("width", [1280, 360])
def test_a_browser_shows_it_with_no_error_request_or_script(page, width):
    if not (browser := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=browser).new_page()
        events = []
        for kind in ("console", "pageerror", "dialog", "request"):
            tab.on(kind, lambda event: events.append(getattr(event, "url", event)))
        tab.set_viewport_size({"width": width, "height": 800})
        tab.goto(page[1].as_uri())
        assert [e for e in events if not str(e).startswith("data:")] == [page[1].as_uri()]
        assert tab.evaluate("window.ran") is None and NASTY in tab.inner_text("main")
        assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert tab.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({"n": 2, "t": 2, "starts": (1,)}, {"cov_type": "none"}),
        ({"n": 5, "t": 6, "starts": (2, 3, 4, 5, 5)}, {"method": "pooled", "reps": 5}),
        ({"n": 6, "t": 6, "starts": (4,)}, {"method": "joint"}),
    ],
)
@pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
def test_a_thin_design_still_gets_a_page(design, options, capsys):
    report = pt.trop(FORMULA, generate(**design), progress=True, **options).report()
    assert "cannot be checked here" in report and ">nan" not in report and " nan" not in report
    assert report._repr_html_().startswith("<style>") and "Report" in capsys.readouterr().err


def test_a_bad_path_is_refused_before_any_work(smoking, tmp_path):
    with pytest.raises(pt.PanelError, match="folder that exists"):
        smoking.report(tmp_path / "absent" / "report.html")
