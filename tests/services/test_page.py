"""The web page and the report, in a real browser against a real server."""

import json
import shutil

import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from mcfusion_workers.sites.messages import ReplyMessage
from support.harness import assert_moments
from support.results import HOSTILE, sharded
from support.sample_jobs import endless, normals
from support.serving import PATIENCE, TOKEN

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
NARROW = {"width": 360, "height": 740}
FITS = "document.documentElement.scrollWidth <= innerWidth"


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("there is no `chromium` on PATH; install it to test the web page")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture
def visit(browser):
    """Opens a page. The test fails if it asks another host for anything, or if a script breaks."""
    context, homes, problems = browser.new_context(), [], []

    def on_request(request):
        if not request.url.removeprefix("blob:").startswith(tuple(homes)):
            problems.append(request.url)

    def on_console(message):
        if "Content Security Policy" in message.text:
            problems.append(message.text)

    def open_page(url):
        homes.append(url)
        page = context.new_page()
        page.goto(url)
        return page

    context.set_default_timeout(1000 * PATIENCE)
    expect.set_options(timeout=1000 * PATIENCE)
    context.on("request", on_request)
    context.on("console", on_console)
    context.on("weberror", lambda error: problems.append(error.error))
    yield open_page
    context.close()
    assert not problems


def run(page, job=None):
    """Returns once the page shows the new job."""
    if job is not None:
        page.fill("#job", json.dumps(job, indent=2))
    before = page.url
    page.get_by_role("button", name="Run job").click()
    page.wait_for_url(lambda url: url != before)
    expect(page.locator("#current-id")).to_have_text(page.url.partition("#")[2])


def finish(page):
    expect(page.locator("#delete")).to_be_visible()
    assert page.inner_text("#status") == "succeeded", page.inner_text("#notices")


def open_report(page):
    with page.expect_popup() as opened:
        page.get_by_role("link", name="Open report").press("Enter")
    expect(opened.value.locator("h1")).to_have_text(page.inner_text("#current-title"))
    return opened.value


def plot_of(page):
    return page.frame_locator("#plot")


def download(page):
    with page.expect_download() as started:
        page.get_by_role("link", name="CSV").click()
    return pd.read_csv(started.value.path())


def tab_to(page, wanted):
    for _ in range(12):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.id") == wanted:
            return
    pytest.fail(f"Tab does not reach #{wanted}")


def test_a_job_runs_to_its_report_by_keyboard_on_a_narrow_screen(server, visit):
    page = visit(server.url)
    page.set_viewport_size(NARROW)
    tab_to(page, "run")
    page.keyboard.press("Enter")
    finish(page)
    expect(page.locator("#facts")).to_contain_text("exact")
    expect(page.locator("#jobs [aria-current=true]")).to_contain_text("succeeded")
    expect(page.locator("#jobs [aria-current=true]")).to_contain_text("Four light-tailed factors")
    expect(plot_of(page).locator(".density path.fused")).to_be_visible()
    assert page.evaluate(FITS)
    tab_to(page, "report")
    expect(open_report(page).locator("#guarantee")).to_contain_text("Independent draws")
    assert len(download(page)) == 10_000


def test_a_study_shows_whom_it_waits_for_and_who_refused(server, visit):
    sites = ["leeds", "york"]
    tokens = [server.http.post("/v1/sites", json={"name": x}).json()["token"] for x in sites]
    entry = {"kind": "regression", "family": "bernoulli", "formula": "y ~ x", "table": "patients"}
    page = visit(server.url)
    page.set_viewport_size(NARROW)
    run(page, {"sub_posteriors": [entry | {"sites": sites}]})
    expect(page.locator("#facts")).to_contain_text("leeds, york")
    refusal = {"rule": "min_rows", "reason": "<b>too few</b>"}
    server.http.post(
        f"/v1/site/replies/{page.inner_text('#current-id')}/1",
        content=ReplyMessage(site="leeds", round=1, request=None, refusal=refusal).to_bytes(),
        headers={"Authorization": f"Bearer {tokens[0]}"},
    )
    expect(page.locator("#notices")).to_contain_text("by the rule min_rows: <b>too few</b>")
    expect(page.locator("#jobs [aria-current=true]")).to_contain_text("waiting for york")
    assert page.evaluate(FITS)
    page.click("#cancel")
    expect(page.locator("#status")).to_have_text("cancelled")


def test_every_example_runs(server, visit):
    page = visit(server.url)
    titles = page.locator("#example option").all_inner_texts()
    assert len(titles) > 1
    for title in titles[1:]:
        page.select_option("#example", label=title)
        run(page)
        finish(page)


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        (json.dumps(normals() | {"drawz": 1}, indent=1), '"drawz": 1', "did you mean draws"),
        (
            "sub_posteriors:\n- {kind: density, log_density: -x^2}\n- kind: density\n"
            "  log_density: what(x)\n  copies: 2\n",
            "log_density: what(x)",
            "sub_posteriors[1].log_density",
        ),
        ("seed: 1\nsub_posteriors:\n  - kind: density\n", "- kind: density", "is required"),
        ("seed: 1\ndraws: a: b\nT: 1\n", "draws: a: b", "line 2"),
    ],
    ids=["JSON", "YAML", "missing", "syntax"],
)
def test_a_mistake_is_shown_under_its_line(server, visit, text, line, message):
    page = visit(server.url)
    page.fill("#job", text)
    page.press("#job", "Control+Enter")
    error, marked = page.locator("#job-error"), page.locator("#mirror mark")
    expect(error).to_contain_text(message)
    expect(marked).to_have_text(line)
    expect(page.locator("#job")).to_be_focused()
    box = marked.bounding_box()
    assert 0 <= error.bounding_box()["y"] - box["y"] - box["height"] < 10


def test_a_running_job_shows_progress_and_can_be_cancelled_and_deleted(server, visit):
    page = visit(server.url)
    run(page, endless())
    page.reload()
    expect(page.locator("#facts")).to_contain_text("Acceptance")
    assert 0 < page.evaluate("document.querySelector('progress').value") < 1
    page.get_by_role("button", name="Cancel job").click()
    expect(page.locator("#status")).to_have_text("cancelled")
    expect(page.locator("#notices")).to_contain_text("Incomplete")
    expect(open_report(page).locator("#incomplete")).to_be_visible()
    job_id = page.inner_text("#current-id")
    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Delete").click()
    expect(page.locator("#current")).to_be_hidden()
    assert server.http.get(f"/v1/jobs/{job_id}").status_code == 404


def test_names_like_tags_or_with_dollars_show_as_that_text(server, visit):
    filename, parameter = "<img src=x> $a$ $&.csv", "<b>$\\beta$"
    table = pd.DataFrame({"trial": HOSTILE, "y": [1, 2, 2, 3], "s": 1}).to_csv(index=False)
    job = {
        "sub_posteriors": [
            {"kind": "studies", "data": "old.csv", "label": "trial", "estimate": "y", "se": "s"},
            {"kind": "distribution", "family": "norm", "parameter": parameter},
        ],
        "draws": 500,
        "name": HOSTILE[1],
    }
    page = visit(server.url)
    page.fill("#job", json.dumps(job, indent=2))
    upload = {"name": filename, "mimeType": "text/csv", "buffer": table.encode()}
    page.set_input_files("#files", upload)
    expect(page.locator("#uploads code")).to_have_text(filename)
    page.get_by_role("button", name="Use as data").click()
    run(page)
    finish(page)
    assert parameter in page.locator("#parameters th").all_inner_texts()
    expect(plot_of(page).locator("#studies .name").first).to_have_text(HOSTILE[0])
    expect(page.locator("#jobs .name").first).to_have_text(HOSTILE[1])
    report = open_report(page)
    assert report.locator("#studies .name").all_inner_texts() == [*HOSTILE, "Common effect"]
    assert parameter in report.locator("#densities figcaption").all_inner_texts()
    assert filename in report.inner_text("#repeat")
    assert page.locator("main :is(img, b)").count() == report.locator("img, b").count() == 0


def test_the_token_is_asked_for_and_goes_with_every_call(strict, visit):
    page = visit(strict.url)
    for token, refused in (("wrong", False), (TOKEN, True)):
        expect(page.locator("#token-error")).to_be_visible(visible=refused)
        expect(page.locator("#token")).to_be_focused()
        page.keyboard.type(token)
        page.keyboard.press("Enter")
    run(page, normals(seed=1))
    finish(page)
    expect(plot_of(page).locator(".density")).to_be_visible()
    assert_moments(download(page)["x"], 1, 0.5**0.5)
    report = open_report(page)
    expect(report.locator("main")).to_have_css("display", "grid")
    assert TOKEN not in page.url + report.url + strict.log


def test_a_large_report_opens_from_disk_and_fits_any_screen(visit, tmp_path):
    report = visit((sharded(50, 128).save(tmp_path) / "report.html").as_uri())
    assert report.evaluate(FITS)
    report.set_viewport_size(NARROW)
    assert report.evaluate(FITS)
    # On a phone, many densities stand two abreast.
    assert report.locator(".density").first.bounding_box()["width"] > NARROW["width"] / 3
