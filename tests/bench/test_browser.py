"""Tests of the reports and the site in a browser, and of the export in iohinspector. Run by `make test-browser`."""

import shutil
from pathlib import Path

import pytest
from pymoo.optimize import minimize

from bio_bench import compare, report, reproduce
from pymoo_bio import BlackBox, Menagerie

pytestmark = pytest.mark.browser
SITE_DIRECTORY = Path(__file__).parents[2] / "build" / "site"  # which `make docs` builds


@pytest.fixture(scope="module")
def report_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("reports")
    compare("Menagerie,SDARO,DE", "engineering/spring,classic/f9", shift=1, budget=400, runs=4, out=directory / "study")
    compare("Menagerie,NSGA2", "fronts/tnk,dtlz/dtlz2(n_obj=5)", budget=300, runs=2, out=directory / "fronts")
    reproduce("scdbo", table=10, runs=2, out=directory)
    with BlackBox(
        lambda width, metal: {"F": width + len(metal), "G": [2 - width]},
        {"width": (0.0, 5.0), "metal": ["steel", "<b>alu"]},
        n_ieq_constr=1,
        journal=directory / "beam.sqlite",
    ) as problem:
        minimize(problem, Menagerie(), ("n_eval", 60), seed=1)
    report(directory / "beam.sqlite")
    multi_objective_problem = BlackBox(
        lambda flange_thickness_mm: {"mass": flange_thickness_mm, "sag": 1 / flange_thickness_mm},
        {"flange_thickness_mm": range(1, 9)},
        minimize=["mass", "sag"],
    )
    minimize(multi_objective_problem, Menagerie(), ("n_eval", 8), seed=1)
    multi_objective_problem.report(directory / "multi-objective.html")
    return directory


@pytest.fixture(scope="module", params=[390, 1280])
def page(request):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        viewport = {"width": request.param, "height": 800}
        yield browser.new_page(viewport=viewport, is_mobile=request.param < 500, offline=True)
        browser.close()


OVERFLOWING_TABLES_SCRIPT = """[...document.querySelectorAll('table')]
    .filter(table => table.getBoundingClientRect().right > document.documentElement.clientWidth)
    .map(table => table.innerText.slice(0, 80))"""
BROKEN_WORDS_SCRIPT = """() => {
    const broken = [], texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), range = new Range();
    for (let text; (text = texts.nextNode()); )
        for (const word of text.data.matchAll(/[A-Za-z]{2,}/g)) {
            range.setStart(text, word.index), range.setEnd(text, word.index + word[0].length);
            if (new Set([...range.getClientRects()].map(line => Math.round(line.top))).size > 1) broken.push(word[0]);
        }
    return broken;
}"""


@pytest.mark.parametrize(
    "report_name",
    [
        "study/report.html",
        "fronts/report.html",
        "scdbo/report-table-10.html",
        "beam-report.html",
        "multi-objective.html",
    ],
)
def test_report_is_self_contained_and_fits_viewport(report_directory, page, report_name):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((report_directory / report_name).as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [(report_directory / report_name).as_uri()]
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    assert page.evaluate("parseFloat(getComputedStyle(document.body).fontSize)") >= 14
    assert page.locator("svg").count()
    assert page.evaluate(OVERFLOWING_TABLES_SCRIPT) == []
    assert page.evaluate(BROKEN_WORDS_SCRIPT) == []


def test_hovering_over_front_point_shows_its_values(report_directory, page):
    page.goto((report_directory / "multi-objective.html").as_uri())
    visible_tooltips = page.locator(".tooltip:visible")
    assert visible_tooltips.count() == 0
    page.locator(".hover-target").nth(3).hover()
    assert visible_tooltips.inner_text().split()[-6:] == ["mass", "4", "sag", "0.25", "flange_thickness_mm", "4"]


def test_checkbox_hides_curves_of_its_algorithm(report_directory, page):
    page.goto((report_directory / "study" / "report.html").as_uri())
    hidden_count_script = (
        "[...document.querySelectorAll('svg g')].filter(g => getComputedStyle(g).display == 'none').length"
    )
    assert page.evaluate(hidden_count_script) == 0
    page.get_by_label("SDARO").first.uncheck()
    assert page.evaluate(hidden_count_script) > 0


def test_site_pages_fit_viewport_and_need_no_network(page):
    requests = []
    html_paths = sorted(SITE_DIRECTORY.rglob("*.html"))
    assert len(html_paths) > 100
    page.on("request", lambda request: requests.append(request.url))
    for html_path in html_paths:
        page.goto(html_path.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"], html_path
    assert [url for url in requests if not url.startswith(("data:", SITE_DIRECTORY.as_uri()))] == []


@pytest.mark.parametrize(("word", "title"), [("SIGTERM", "Resuming a run"), ("Stepped", "pymoo_bio.Stepped")])
def test_site_search_works_offline(page, word, title):
    page.goto(f"{(SITE_DIRECTORY / 'search.html').as_uri()}?q={word}")
    page.get_by_text("Search finished").wait_for()
    assert title in page.locator("ul.search a").all_inner_texts()


def test_iohinspector_reads_export(report_directory):
    import iohinspector

    manager = iohinspector.DataManager()
    manager.add_folder(str(report_directory / "study" / "iohanalyzer"))
    table = manager.load(monotonic=True, include_meta_data=True).to_pandas()
    runs = report(report_directory / "study")
    expected_errors = runs[(runs["problem"] == "classic/f9") & (runs["algorithm"] == "DE")]["f"]
    exported_rows = table[table["function_name"].str.contains("f9") & (table["algorithm_name"] == "DE")]
    assert sorted(exported_rows.groupby("data_id")["raw_y"].min()) == pytest.approx(sorted(expected_errors))
