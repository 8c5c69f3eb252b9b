"""The status page and the API's docs page, in headless Chromium."""

import json
import os
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from lab import SPECS
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=60_000)
WEIGHTS = {"w": [0.5] * 2400}


@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert path, "install chromium, or set CHROMIUM to a browser's path"
    offline = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[*offline, "--disable-quic"])


@pytest.fixture
def page(browser):
    """A page that must ask for nothing outside, and raise no error in a script."""
    page, trouble = browser.new_page(viewport={"width": 1180, "height": 800}), []
    local = ("http://127.0.0.1:", "data:")
    page.on("request", lambda sent: sent.url.startswith(local) or trouble.append(sent.url))
    page.on("pageerror", trouble.append)
    page.on("console", lambda line: "Security Policy" in line.text and trouble.append(line.text))
    yield page
    page.close()
    assert not trouble


def sign_in(page, token):
    page.get_by_label("Token").fill(token)
    page.get_by_role("button", name="Show the model").click()


def stage_at_one_node(lab, number):
    """Does what a trainer does that dies after it has reached node 1."""
    node, url = lab.at_node(1, "trainer")
    node.post(f"{url}/rounds/{number}/updates", json=lab.bare_update(number)).raise_for_status()


def test_the_status_page_follows_rounds_and_a_node_that_falls_behind(lab, page, request):
    lab.cluster(5)
    lab.create(WEIGHTS, "--spare 1 --segments 8")
    url, token = lab.conduct()
    page.goto(url)
    sign_in(page, "not-the-token")
    expect(page.get_by_role("alert")).to_contain_text("--print-token")
    expect(page.locator("#board")).to_be_hidden()
    sign_in(page, token)
    expect(page.locator("#health")).to_have_text("Healthy")
    expect(page.locator("#chart")).to_contain_text("No closed round")
    expect(page.locator("#advice")).to_be_hidden()

    picture = request.config.getoption("screenshot")
    counts = [5, 7, 8, 6, 8, 7, 8, 8, 5, 7, 8, 6, 7, 8, 8, 7, 8, 6, 8, 7] if picture else [3, 2, 2]
    last = len(counts)
    for number, count in enumerate(counts, 1):
        if number == last - 1:
            lab.kill(5)
        for _ in range(count):
            lab.push(WEIGHTS)
        if number % 7 == last % 7:
            stage_at_one_node(lab, number)
        lab.commit()
    lab.push(WEIGHTS)
    expect(page.locator("#advice")).to_contain_text("Node 5 is down")
    expect(page.locator("#health")).to_have_text("Degraded")
    expect(page.locator("#open-round")).to_contain_text(f"Round {last + 1}1 staged")
    expect(page.locator("#nodes tbody tr").last).to_contain_text("5down")
    expect(page.locator(".bar")).to_have_count(last)
    title = f"Round {last}: {counts[-1]} included, 1 dropped"
    expect(page.locator(".bar").last).to_have_attribute("title", title)
    heights = [bar.bounding_box()["height"] for bar in page.locator(".bar .included").all()]
    assert [round(counts[0] * height / heights[0]) for height in heights] == counts
    expect(page.locator("#rounds tbody tr").first).to_contain_text("1 (incomplete)")
    expect(page.locator("#rounds tbody tr").first).to_contain_text("trainer, trainer (dropped)")
    line = "plan --parameters 2400 --nodes 5 --spare 1 --segments 8 --scheme case1 --json"
    [plan] = json.loads(lab.run(line))
    expect(page.locator("#leakage")).to_contain_text(f"{plan['leakage_bits']:.3g} bits")
    expect(page.locator("#scheme")).to_contain_text(f"{plan['node_bytes'] / 2**20:.3g} MiB")
    expect(page.locator("#scheme")).to_contain_text("Mixingoff: nodes can link updates")
    if picture:
        page.mouse.move(0, 0)
        page.screenshot(path=picture, full_page=True)

    page.set_viewport_size({"width": 380, "height": 700})
    assert page.locator("html").evaluate("root => root.scrollWidth") == 380
    # The conductor catches up a node that comes back. Only a lost disk needs the owner.
    lab.serve(5)
    expect(page.locator("#health")).to_have_text("Healthy")
    expect(page.locator("#nodes tbody tr").last).to_contain_text(f"5current{last}")
    lab.kill(5)
    shutil.rmtree(lab.folder / "nodes/node-5/data")
    lab.serve(5)
    expect(page.locator("#advice")).to_contain_text("pruw repair --key owner.key")
    lab.run("repair --key keys/owner.key")
    page.reload()
    expect(page.locator("#health")).to_have_text("Healthy")
    lab.kill("conductor")
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    page.get_by_role("button", name="Sign out").click()
    expect(page.locator("#board")).to_be_hidden()
    assert page.evaluate("() => sessionStorage.length") == 0


def test_the_status_page_shows_that_a_model_mixes_and_the_nodes_that_this_takes(lab, page):
    lab.cluster(4)
    lab.create(WEIGHTS, "--scheme direct --mix")
    url, token = lab.conduct()
    page.goto(url)
    sign_in(page, token)
    expect(page.locator("#scheme")).to_contain_text("Mixingon, by 4 groups")
    expect(page.locator("#quorum")).to_contain_text("a round takes 4")
    expect(page.locator("#scheme")).to_contain_text("Most updates in a round")
    expect(page.locator("#phase")).to_contain_text("Round 1: collecting for")
    expect(page.locator("#phase")).to_contain_text("Waits for updates: it has 0")
    lab.kill(2)
    expect(page.locator("#phase")).to_contain_text("Waits for node 2: ")


def test_what_a_node_says_is_shown_as_text(lab, page):
    markup = "<b id=made>bold</b> `<i id=made>` &amp;"

    class Refuser(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(403)
            self.end_headers()
            problem = {"title": "", "status": 403, "code": "forbidden", "detail": markup}
            self.wfile.write(json.dumps(problem).encode())

    port = int(lab.cluster(4)[3].rpartition(":")[2])
    lab.create(WEIGHTS)
    lab.kill(4)
    with ThreadingHTTPServer(("127.0.0.1", port), Refuser) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url, token = lab.conduct()
        page.goto(url)
        sign_in(page, token)
        expect(page.locator("#nodes")).to_contain_text(markup.replace("`", ""))
        expect(page.locator("#health")).to_have_text("Unavailable")
        expect(page.locator("#made")).to_have_count(0)
        server.shutdown()


def test_the_docs_pages_work_offline(lab, page):
    node = lab.cluster(4)[0]
    lab.create(WEIGHTS)
    for name, url in {"node": node, "conductor": lab.conduct()[0]}.items():
        paths = json.loads(SPECS[name].read_text())["paths"]
        page.goto(f"{url}/docs")
        expect(page.locator(".opblock")).to_have_count(sum(map(len, paths.values())))
        page.locator(".opblock", has_text="/health").click()
        page.get_by_role("button", name="Try it out").click()
        page.get_by_role("button", name="Execute").click()
        expect(page.locator(".live-responses-table")).to_contain_text('"status": "ok"')


def test_the_status_page_shows_a_guarded_model_with_its_cohorts(lab, page):
    lab.cluster(5)
    lab.create(WEIGHTS, "--guarded --spare 1 --write-rate 0.1")
    for name in "ab":
        cohort = "--cohort north --cohort-size 2"
        lab.run(f"enroll {name} --key keys/owner.key --out keys/{name}.key {cohort}")
    url, token = lab.conduct("--close-after-updates 2")
    page.goto(url)
    sign_in(page, token)
    lab.push_as("a", WEIGHTS, f"--via {url}")
    expect(page.locator("#scheme")).to_contain_text("1 of 2 staged")
    expect(page.locator("#scheme")).to_contain_text("the conductor and 1 lying node")
    expect(page.locator("#open-round")).to_contain_text("0 staged")
    lab.push_as("b", WEIGHTS, f"--via {url}")
    expect(page.locator("#rounds")).to_contain_text("a, b")
    expect(page.locator("#health")).to_have_text("Healthy")
