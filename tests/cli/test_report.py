import base64
import html
import json
import os
import re
import shutil
import subprocess
import threading
from dataclasses import replace
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import baselines
import plmp_gym
from plmp_gym.cli.report import _voltage_figures, publish
from plmp_gym.cli.setting import Setting
from plmp_gym.plots.report import _spans, highest_by_chance
from tests.plots.markets import example_day, reference, unlimited

SCRIPT = "<script>alert(1)</script>"
POLICIES = [SCRIPT, "=1+1", "_$\\nothing^$", "--><script>"]


def write_report(market, folder, comparison, validation, curve=None):
    chosen = Setting(market, None, False, "test", {}, market.case.name, is_task=False)
    return publish(chosen, {}, comparison, validation, folder, curve=curve)


def make_report(market, folder, policies=(), curve=None, **sampling):
    own = dict.fromkeys(policies, lambda observations: np.zeros_like(observations[..., :1]))
    comparison = baselines.compare(own, episodes=20, seed=7, case=market, baselines=["rule"])
    validation = baselines.validate(market, samples=200, seed=8, **sampling)
    comparison = replace(comparison, command=SCRIPT)
    path = write_report(market, folder, comparison, validation, curve)
    page = path.read_text(encoding="utf-8")
    return SimpleNamespace(path=path, page=page, comparison=comparison, validation=validation)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Of a case in which every name is awkward."""
    case = reference("congested").case
    names = np.char.replace(case.feeder.branch_name, "line", "<script>$^$")
    case = replace(
        case,
        name=f"=1+1 $^$ {SCRIPT}",
        notes=(f"A note on {SCRIPT}",),
        feeder=replace(case.feeder, branch_name=names),
        demand=replace(case.demand, missed_variance=0.125 * np.eye(len(case.demand.names))[0]),
    )
    curve = pd.DataFrame({"regret": [30.0, 12.0]}, index=[1000, 2000])
    market = plmp_gym.clear(case, cache=False)
    return make_report(market, tmp_path_factory.mktemp("report"), POLICIES, curve)


def text_of(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def number(text):
    return float(text.replace("−", "-").replace(",", ""))


def section(page, name):
    return re.search(rf'<section id="{name}">(.*?)</section>', page, re.DOTALL)[1]


def table(page, name, index=0):
    """One of a section's tables, as each row's cells by its heading."""
    body = re.findall(r"<tbody>(.*?)</tbody>", section(page, name), re.DOTALL)[index]
    rows = re.findall(r"<tr>(.*?)</tr>", body, re.DOTALL)
    cells = [re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row, re.DOTALL) for row in rows]
    return {text_of(row[0]): [text_of(cell) for cell in row[1:]] for row in cells}


def test_the_regret_table_has_the_comparisons_numbers_and_notes(report):
    rows, wanted = table(report.page, "policies"), report.comparison.table()
    assert list(rows) == ["rule", "dp", *POLICIES, "hindsight"]
    for name, cells in rows.items():
        numbers = [number(x) for cell in cells for x in cell.split("±")]
        assert numbers == pytest.approx(wanted.loc[name].tolist(), abs=0.051)
    assert "too short to hold out days" in section(report.page, "policies")


def test_binding_limits_have_their_counts_and_times(report):
    assert table(report.page, "limits") == {
        "generator 1 at bus 4 lower P": ["1", "24 100%", "00:00–24:00"],
        "<script>$^$ 2-3 P downstream": ["1", "5 20.8%", "17:00–22:00"],
    }


def test_times_join_into_spans():
    midnight = pd.Timestamp("2025-01-06")
    case = SimpleNamespace(time=lambda step: midnight + pd.Timedelta(minutes=15 * step))
    assert _spans([0, 1, 2, 5, 95], case) == ["00:00–00:45", "01:15–01:30", "23:45–24:00"]


def test_violation_rates_are_the_worst_steps(report):
    rows, worst = table(report.page, "violations"), report.validation.worst()
    runs = "", "_with_prosumers", "_with_envelopes"
    assert rows == {
        " ".join(key): [f"{row['linear' + run]:.2%} / {row['ac' + run]:.2%}" for run in runs]
        for key, row in worst.iterrows()
    }
    assert f'<span class="over">{worst.ac_with_prosumers.max():.2%}' in report.page


def test_the_whole_days_rates_and_the_redispatched_price_are_the_validations(report):
    enveloped = report.validation.overall.loc["enveloped"]
    shown = table(report.page, "violations", 1)["Within envelopes"]
    assert shown[:2] == [f"{enveloped.linear:.2%}", f"{enveloped.ac:.2%}"]
    (bus, steps), row = next(report.validation.redispatch.iterrows())
    assert table(report.page, "violations", 2)[f"bus {bus} {steps}"][0] == f"{row.correlation:.2f}"


def test_payments_are_the_settlements_and_add_up_to_the_surplus(report):
    paid = {party: number(row[0]) for party, row in table(report.page, "payments").items()}
    wanted = reference("congested").settlement(0).sum()
    assert paid == pytest.approx(wanted[list(paid)].to_dict(), abs=0.51)
    assert paid.pop("surplus") == pytest.approx(sum(paid.values()), abs=len(paid))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*first 14 days")
def test_a_case_with_measurements_has_both_tables_and_its_bands(tmp_path):
    market = plmp_gym.clear("measured")
    drawn = baselines.compare(episodes=50, case=market, baselines=["rule", "bound"])
    measured = drawn.replay
    validation = baselines.validate(market, samples=50)
    page = write_report(market, tmp_path, drawn, validation).read_text(encoding="utf-8")
    for index, name, values in (0, "bound", drawn.bound), (1, "rule", measured.profit["rule"]):
        profit = table(page, "policies", index)[name][0].split("±")[0]
        assert number(profit) == pytest.approx(values.mean(), abs=0.051)
    assert 83 < number(table(page, "measurements")["Test days"][1].rstrip("%")) < 96
    for name in "measured", "persistence", "regret-measured":
        assert f"figures/{name}.svg" in page


def test_a_limit_that_keeps_its_risk_is_rarely_marked():
    worst = np.random.default_rng(0).binomial(5000, 0.05, (4000, 24)).max(axis=1) / 5000
    assert 0.03 < np.mean(worst > highest_by_chance(reference("plain").case, 5000)) < 0.06


def test_the_page_says_what_repeats_it_and_names_no_folder(report):
    repeat, notes = (text_of(section(report.page, name)) for name in ("repeat", "notes"))
    for fact in SCRIPT, "seed 7", "seed 8", "episodes 20", "c_rate 0.25", f"numpy {np.__version__}":
        assert fact in repeat
    assert f"A note on {SCRIPT}" in notes and "misses 12.5% of the variance of load 1" in notes
    assert str(report.path.parent) not in report.page


def test_names_stay_text_in_the_page_and_in_its_figures(report):
    assert "<script" not in report.page
    assert text_of(re.search("<h1>.*</h1>", report.page)[0]) == f"=1+1 $^$ {SCRIPT}"
    for path in report.path.parent.glob("figures/*.svg"):
        assert not ElementTree.parse(path).findall(".//{*}script")


def test_the_page_holds_every_saved_figure_and_links_to_nothing_else(report):
    links = re.findall(r'(?:src|srcset|href)="([^"]*)"', report.page)
    assert all(link.startswith(("data:", "#")) for link in links)
    shown = [base64.b64decode(link.split(",")[1]) for link in links if "svg+xml" in link[:20]]
    saved = list(report.path.parent.glob("figures/*.svg"))
    assert len(saved) == 15 and {path.read_bytes() for path in saved} <= set(shown)
    assert len(shown) == 17  # The episode and the diagnosis are drawn again for phones.
    assert all(path.with_suffix(".png").exists() for path in saved)


def test_without_a_solved_power_flow_there_is_no_histogram(report):
    unsolved = replace(report.validation, watched_voltage_pu={"without": np.full(3, np.nan)})
    assert not list(_voltage_figures(reference("congested").case, unsolved))


@pytest.mark.slow
def test_a_bare_case_has_a_report(tmp_path):
    page = make_report(unlimited(2, steps=4), tmp_path, buses=[]).page
    assert "No limit binds at any step" in page and "none is violated" in page
    assert "Prosumers play" not in page and "torch" not in text_of(page)


# It measures the report in a frame, since Chromium's own window cannot be as narrow as a phone.
PROBE = """<!doctype html><link rel="icon" href="data:,"><pre id="result"></pre>
<iframe src="report.html" style="width: WIDTHpx; height: 800px"></iframe>
<script>
onload = () => {
  const page = frames[0].document, all = selector => [...page.querySelectorAll(selector)];
  const blocks = all("h1, h2, h3, p, li, th, td, dt, dd, pre, img, figcaption");
  const overlap = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 1;
  const boxes = blocks.map(block => block.getBoundingClientRect());
  result.textContent = JSON.stringify({
    images: all("img").length,
    broken: all("img").filter(image => !image.naturalWidth).length,
    scale: Math.min(...all("img").map(image => image.width / image.naturalWidth)),
    sideways: page.documentElement.scrollWidth > page.documentElement.clientWidth,
    clipped: [...blocks, ...all(".scroll")].filter(e => e.scrollWidth > e.clientWidth + 1).length,
    overlapping: boxes.filter((a, i) => boxes.slice(0, i).some(b => overlap(a, b))).length,
  });
};
</script>"""


def open_in_chromium(folder, width, profile):
    """What the probe measured, the paths that were asked for, and the console's messages."""
    (folder / "probe.html").write_text(PROBE.replace("WIDTH", str(width)))
    requested = []

    class Handler(SimpleHTTPRequestHandler):
        def __init__(self, *arguments):
            super().__init__(*arguments, directory=folder)

        def log_message(self, *_):
            requested.append(self.path)

    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync hide-scrollbars enable-logging=stderr dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    command = ["chromium", f"--user-data-dir={profile}", *(f"--{each}" for each in flags.split())]
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/probe.html"
        done = subprocess.run([*command, address], capture_output=True, text=True, timeout=120)
        server.shutdown()
    measured = json.loads(re.search(r'"result">(.*?)</pre>', done.stdout)[1])
    return measured, requested, [line for line in done.stderr.splitlines() if "CONSOLE" in line]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
@pytest.mark.parametrize("name", ["congestion", "oberrhein"])
def test_the_page_in_a_browser_on_a_desktop_and_a_phone(tmp_path, name):
    folder = make_report(example_day(name), tmp_path / "report", POLICIES).path.parent
    for width in 1280, 360:
        measured, requested, console = open_in_chromium(folder, width, tmp_path / str(width))
        # The page's security policy turns any outside request into a message on the console.
        assert (requested, console) == (["/probe.html", "/report.html"], [])
        assert measured.pop("images") == 14
        assert measured.pop("scale") > 0.78
        assert measured == {"broken": 0, "sideways": False, "clipped": 0, "overlapping": 0}


@pytest.mark.slow
def test_a_bill_is_given_for_a_day_and_from_the_replay_for_a_year(cli, tmp_path):
    cli("report", "PLMP-Home-v0", "-o", "days=2", "--episodes", 20, "--samples", 20, "--out", ".")
    replay = baselines.Comparison.load(tmp_path / "results.npz").replay
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(table(page, "policies", 1)["rule"]) == 2
    shown = [number(cell.split()[0]) for cell in table(page, "policies", 3)["rule"]]
    daily = [np.average(each["rule"], weights=replay.days) for each in (replay.bill, replay.saving)]
    assert shown == pytest.approx([*daily, *(365 * each for each in daily)], rel=0.01)
    assert "too little" in table(page, "diagnosis")


@pytest.mark.slow
def test_a_sites_report_has_its_peak_and_its_episode_and_says_why_it_has_no_diagnosis(cli):
    data = cli(
        "report", "PLMP-Peak-v0", "--episodes", 2, "--split", "30,31,32,33,34,35,36", "--json"
    )
    page = Path(data["reports"][0]).read_text(encoding="utf-8")
    result = baselines.Comparison.load(Path(data["reports"][0]).with_name("results.npz"))
    peak_kw = number(table(page, "policies", 1)["mpc"][2].split()[0])
    assert peak_kw == pytest.approx(1000 * result.peak_mw["mpc"].mean(), abs=0.006)
    assert "One measured episode under mpc" in page
    assert "a peak charge" in section(page, "diagnosis")
