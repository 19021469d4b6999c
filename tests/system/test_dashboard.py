"""The dashboard, in a real browser and against real servers."""

import http.client
import json
import signal
import socket
import sys
from itertools import combinations
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pytest

import idroop_rt
from support import cli, endpoint_of, is_alive, logged, scenario, wait_until, write_scenario

LONG = {"clock": "realtime", "duration_s": 900.0, "step_s": 0.05}
PATIENT = {"timeout_s": 60.0}
HOSTILE = "<img src=x onerror=alert(1)><a href='//x'>"


def with_dashboard(spawn, case, command="run", *flags):
    server = spawn(command, write_scenario(case), "--out", "out", "--no-figure", "--dashboard", *flags)
    return server, next(line for line in server.stderr if line.startswith("dashboard: ")).split()[1]


def ask(url, path, body=None, **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
    connection.request("GET" if body is None else "POST", path, body, headers)
    with connection.getresponse() as response:
        return response.status, json.loads(response.read())


@pytest.mark.slow
def test_a_page_shows_live_data_steers_the_run_and_sees_it_end(spawn, page):
    server, url = with_dashboard(spawn, scenario(buses=[30, 31], run=LONG, agents=PATIENT))
    page.goto(url)
    page.wait_for_selector("body[data-phase=live]")
    page.locator("#events li", has_text="power step at 30: -50 MW").wait_for()
    plotted = "document.getElementById('plot').data?.[0].x.at(-1)"
    page.wait_for_function(f"() => {plotted} > 1")
    page.wait_for_function(f"(before) => {plotted} > before", arg=page.evaluate(plotted))
    t_s, f_hz = page.evaluate("(({x, y}) => [x.at(-1), y.at(-1)])(document.getElementById('plot').data[0])")
    assert page.locator(".bus").count() == 39
    assert page.locator(".bus[data-health=running]").count() == 2

    page.click(".bus[data-bus='31'] .body")
    page.select_option("#controller", "droop")
    page.fill("#params", "rr = 20")
    page.click("#deploy")
    page.locator("#outcome.refused", has_text="did you mean 'r'").wait_for()
    assert [error for error in page.errors if "400" not in error] == []
    page.errors.clear()
    page.fill("#params", "r = 20")
    page.click("#deploy")
    page.locator(".bus[data-bus='31']", has_text="droop").filter(has_not_text="idroop").wait_for()
    [swap] = wait_until(lambda: logged("out", "deploy"))
    assert (swap["bus"], swap["controller"], swap["params"], swap["origin"]) == (31, "droop", {"r": 20}, "ctl")
    page.fill("#step", "12.5")
    page.click("#disturb")
    wait_until(lambda: [event for event in logged("out", "power_step") if (event["bus"], event["p_mw"]) == (31, 12.5)])
    page.click("#withdraw")
    page.locator("#agents tr", has_text="idle").wait_for()
    assert [event["bus"] for event in wait_until(lambda: logged("out", "withdraw"))] == [31]

    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 390")
    assert page.errors == []
    children = [child.pid for child in psutil.Process(server.pid).children(recursive=True)]
    server.send_signal(signal.SIGINT)
    page.locator("#phase", has_text="run has ended").wait_for()
    assert page.is_disabled("#deploy")
    assert server.wait(60) == 130
    assert children and not any(map(is_alive, children))
    assert page.requests
    assert all(request.startswith((url.partition("#")[0], "data:")) for request in page.requests)
    trace = idroop_rt.open_run("out").trace().set_index("t_s")
    assert f_hz == pytest.approx(trace.f_hz_30[t_s], abs=1e-5)


@pytest.mark.slow
def test_an_attached_page_keeps_names_as_text_and_shows_a_lost_server(spawn, page):
    signal_table = {"signal": "sine", "deviation_hz": 0.1, "period_s": 2.0}
    case = scenario("droop", [HOSTILE], run=LONG, agents=PATIENT, event=[], playback=signal_table)
    server = spawn("run", write_scenario(case, "<b>x.toml" if sys.platform != "win32" else "x.toml"), "--out", "out")
    dashboard = spawn("dashboard", "--connect", endpoint_of("out"))
    page.goto(dashboard.stdout.readline().partition("#")[0])
    page.locator("#agents td", has_text=HOSTILE).wait_for()
    page.locator(".legendtext", has_text=HOSTILE).wait_for()
    assert page.locator("img, a, h1 b").count() == 0
    assert page.is_disabled("#deploy")
    assert "Read only" in page.inner_text("#outcome")
    assert page.errors == []
    server.kill()
    page.locator("body[data-phase=lost] #phase", has_text="Connection lost").wait_for()
    assert dashboard.wait(60) == 1


def test_it_guards_its_door_and_changes_no_result(spawn):
    case = scenario("droop", [30], noise={"power": 0.05, "frequency": 0.5})
    server, url = with_dashboard(spawn, case, "serve", "--bind", "tcp://127.0.0.1:*")
    wait_until(lambda: ask(url, "/api/news")[1]["phase"] == "live")
    token, port = {"Authorization": f"Bearer {urlsplit(url).fragment}"}, urlsplit(url).port
    step = json.dumps({"kind": "power_step", "bus": 30, "p_mw": -500})
    assert ask(url, "/api/event", step)[0] == 401
    assert ask(url, "/api/event", step, Authorization="Bearer wrong")[0] == 401
    assert ask(url, "/api/event", step, Origin="http://example.invalid", **token)[0] == 403
    assert ask(url, "/api/news", Host=f"example.invalid:{port}")[0] == 403
    assert ask(url, "/api/event", "[", **token)[0] == 400
    assert ask(url, "/api/event", " " * 9000, **token)[0] == 413
    Path("mine.py").write_text("open('imported', 'w')")
    code = json.dumps({"kind": "deploy", "bus": 30, "controller": f"{Path('mine.py').absolute()}:X"})
    assert "--allow-code" in ask(url, "/api/event", code, **token)[1]["error"]
    [dashboard] = psutil.Process(server.pid).children()
    assert {link.laddr.ip for link in dashboard.net_connections() if link.status == "LISTEN"} == {"127.0.0.1"}

    dashboard.suspend()  # the worst that a frozen browser could do to it
    spawn("agent", "--connect", endpoint_of("out"), "--bus", 30, "--controller", "droop")
    assert server.wait(120) == 0
    assert not is_alive(dashboard.pid)
    assert idroop_rt.open_run("out").trace().equals(idroop_rt.run(case, in_process=True).trace())


def test_the_page_names_the_bus_that_the_grid_waits_for(spawn, page):
    _, url = with_dashboard(spawn, scenario("droop", [32]), "serve", "--bind", "tcp://127.0.0.1:*")
    page.goto(url)
    page.locator("#phase", has_text="The grid is waiting for bus 32").wait_for()
    assert "joining" in page.inner_text("#agents")
    assert page.errors == []


def test_a_port_in_use_is_bad_input():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = cli("run", "ieee39-idroop", "--dashboard-port", taken.getsockname()[1], "--out", "out", status=2)
    assert "cannot listen" in done.stderr
    assert not Path("out").exists()


BOXES = """(selector) => [...document.querySelectorAll(selector)]
    .map((element) => [element.closest('.bus')?.dataset.bus ?? element.textContent, element.getBoundingClientRect()])
    .filter(([_, box]) => box.width).map(([owner, box]) => [owner, box.left, box.right, box.top + 1, box.bottom - 1])"""


def overlapping(boxes):
    pairs = combinations(boxes, 2)
    return [
        (a[0], b[0]) for a, b in pairs if a[0] != b[0] and a[1] < b[2] and b[1] < a[2] and a[3] < b[4] and b[3] < a[4]
    ]


def test_outages_are_drawn_colours_stay_and_no_label_covers_another(spawn, page):
    early = {"kind": "line_trip", "at_s": 0.0, "buses": [3, 4]}  # before the page can have heard of it
    _, url = with_dashboard(spawn, scenario("droop", [30, 34], run=LONG, agents=PATIENT, event=[early]))
    page.goto(url)
    page.locator(".branch[data-outage=whole]").wait_for()
    styles = "() => Object.fromEntries(window.plot.data.map((t) => [t.name, [t.line.color, t.line.dash]]))"
    page.wait_for_function("() => document.getElementById('plot').data")
    before = page.evaluate(styles)
    cli("ctl", "event", "--connect", "out", "line_trip", "buses=[21,22]")
    cli("ctl", "event", "--connect", "out", "generator_trip", "bus=38")
    cli("ctl", "deploy", "--connect", "out", "--bus", "16", "--controller", "droop")
    cli("ctl", "event", "--connect", "out", "line_reclose", "buses=[3,4]")
    page.locator("#events li", has_text="line reclose").wait_for()
    page.wait_for_function("() => document.getElementById('plot').data.some((trace) => trace.name === '16')")
    page.wait_for_function("() => document.querySelectorAll('.branch[data-outage=whole]').length === 1")
    assert page.evaluate(styles).items() >= before.items()
    assert page.locator(".bus[data-outage=whole]").get_attribute("data-bus") == "38"
    [(_, *line)] = page.evaluate(BOXES, ".branch[data-outage=whole] line")
    ends = page.evaluate(BOXES, ".bus[data-bus='21'] .body, .bus[data-bus='22'] .body")
    assert sorted((left + right) / 2 for _, left, right, *_ in ends) == pytest.approx(line[:2], abs=2)
    assert len(page.evaluate(BOXES, ".bus .name")) == 39
    assert overlapping(page.evaluate(BOXES, ".bus text, .bus .body")) == []
    marks = page.evaluate(BOXES, "#plot .annotation-text, #plot .legendtext, #plot .nsewdrag")
    assert overlapping(marks) == [] and page.locator("#plot .annotation-text").count()
    assert page.errors == []
