import os
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure

from loopwright.blocks import Sine
from loopwright.cli.report.page import Report
from loopwright.compose import Diagram, simulate

NAME = "<script>alert(1)</script><!--"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    webdriver = pytest.importorskip("selenium.webdriver")
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync window-size=1100,1600"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    for flag in [*flags.split(), f"user-data-dir={tmp_path_factory.mktemp('profile')}"]:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session


@pytest.fixture(scope="module")
def report_file(tmp_path_factory):
    d = Diagram()
    d.add(NAME, Sine([1.0, 2.0], unit="m", labels=["</script>", "<b>"]))
    report = Report(NAME, seed=42)
    report.text(NAME)
    report.table(NAME, {NAME: {NAME: 1.5}})
    report.properties({"low": ("always(y < 1)", -1.0), "high": ("always(y > -3)", 1.0)})
    report.diagram(d)
    result = simulate(d, 10, 0.01, engine="python")
    result.warnings = [NAME, NAME]
    result.events = [(0.25, NAME)]
    report.signals(result)
    report.picture(NAME, Figure(figsize=(1, 1)))
    report.plot("gaps", {"a": ([0, 5, 10], [1, np.nan, 1])}, steps=True)
    report.plot("learning", {"residual": ([1, 2, 3], [1, 1e-3, 0])}, x_label="iteration", log=True)
    report.plot("one point", {"a": ([0], [0])}, x_label="x")
    path = tmp_path_factory.mktemp("report") / "report.html"
    report.write(path)
    return path


@pytest.fixture
def page(browser, report_file):
    browser.get(report_file.as_uri())
    yield browser
    # A script error, or any attempt to fetch something, would be logged here.
    assert browser.get_log("browser") == []


def find(parent, selector):
    return parent.find_elements("css selector", selector)


def texts(parent, selector):
    return [element.get_attribute("textContent") for element in find(parent, selector)]


def test_names_stay_text(page):
    assert page.title == NAME
    assert texts(page, "h1") == texts(page, ".block text")[:1] == [NAME]
    assert texts(page, ".legend button")[:2] == ["</script>", "<b>"]
    assert len(find(page, "script")) == 2
    assert find(page, "b") == []


def test_it_shows_verdicts_and_what_is_needed_to_repeat_it(page):
    assert texts(page, "td.violated, td.holds") == ["violated", "holds"]
    facts = dict(zip(texts(page, "dt"), texts(page, "dd"), strict=True))
    assert (facts["seed"], facts["numpy"]) == ("42", np.__version__)


def test_a_warning_stands_once_under_the_title_and_a_picture_loads(page):
    assert texts(page, "h1 + .warning") == texts(page, ".warning") == [NAME]
    assert find(page, "img")[0].get_property("naturalWidth") == 110


def test_events_are_listed(page):
    assert texts(page, "td")[-2:] == ["0.25", NAME]


def test_dragging_zooms_the_plots_that_share_an_axis(page):
    from selenium.webdriver import ActionChains

    def ticks():
        return [[float(x) for x in texts(figure, ".x-tick")] for figure in find(page, "figure")]

    before, plot = ticks(), find(page, "figure > svg")[0]
    drag = ActionChains(page, duration=0).move_to_element(plot).click_and_hold()
    drag.move_by_offset(100, 0).release().perform()
    after = ticks()
    assert (before[0][0], before[0][-1]) == (0, 10)
    assert 4.5 < after[0][0] < after[0][-1] < 6
    assert after[1:3] == [after[0], before[2]]
    ActionChains(page, duration=0).double_click(plot).perform()
    assert ticks() == before


def test_a_line_can_be_hidden_and_a_log_axis_shows_powers_of_ten(page):
    first, _, learning, _ = find(page, "figure")
    assert len(find(first, ".line")) == 2
    find(first, "button")[1].click()
    assert len(find(first, ".line")) == 1
    assert max(map(float, texts(first, ".y-tick"))) == 1
    assert {"0.001", "0.01", "0.1", "1"} <= set(texts(learning, ".y-tick"))
