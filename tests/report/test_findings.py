"""Anomalies, outliers, levels of certainty, and what fell under `min_size`, as they are shown."""

import html
import re
from dataclasses import replace

import pytest

from nisme_jax import report
from nisme_jax.report.page import IndexEntry, render_index
from nisme_jax.report.words import ANOMALY, UNSETTLED
from nisme_jax.results.verdict import Anomaly, Health, Outliers

JUMP = Anomaly(10.0, 14.9, 100, 149, ("pump", "level"), "The level rose with no command.")
MISFIT = Health(False, 0.6, 40.0, (0.9, float("nan")))


def text(page):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page.split("</style>")[1])).split())


@pytest.mark.parametrize(
    ("probability", "title", "words"),
    [
        (1.0, "Attack found on left", "peak 2 attacked (over 99.9%)"),
        (0.99, "Attack found on left", "peak 2 attacked (99%)"),
        (0.98999, "Probable attack on left", "peak 2 probably attacked (98.9%)"),
        (0.9, "Probable attack on left", "peak 2 probably attacked (90%)"),
        (0.89999, "Possible attack on left", "peak 2 possibly attacked (89.9%)"),
    ],
)
def test_a_finding_is_worded_by_how_sure_it_is(make_run, probability, title, words):
    run = make_run()
    page = text(run.page(events=(replace(run.summary.events[0], probability=probability),)))
    assert title in page and words in page


def test_a_sure_event_lends_no_certainty_to_another(make_run):
    run = make_run(attacks=[(0, 10, 90, 2.0), (0, 150, 160, 1.0), (1, 170, 180, 3.0)])
    sure, *others = run.summary.events
    page = text(run.page(events=(sure, *(replace(e, probability=0.6) for e in others))))
    assert "Attack found on left 3 events in 200 rows. Also possibly attacked: right." in page
    assert "left sensor 15 s to 15.9 s mean 1, peak 1 possibly attacked (60%)" in page


@pytest.mark.parametrize("listed", [True, False])
def test_an_anomaly_is_a_finding_and_is_drawn(make_run, listed):
    run = make_run(attacks=[])
    if not listed:
        run.problem = replace(run.problem, channels=())
        columns = ("attack", "attack_sd", "active")
        run.estimates = run.estimates._replace(
            **{key: getattr(run.estimates, key)[:, :0] for key in columns}
        )
    run.summary = replace(run.summary, anomalies=(JUMP,))
    page = run.page()
    assert f"<h2>{ANOMALY}</h2>" in page and "No attack" not in page
    assert f"10 s to 14.9 s pump or level {JUMP.note}" in text(page)
    assert '<path d="M2000 0H3000' in page.split('title="anomalies"')[1]
    (axes,) = report.plot_timeline(run).axes
    assert axes.get_yticklabels()[-1].get_text() == "anomalies"
    (box,) = axes.collections[-2].get_paths()
    assert box.get_extents().intervalx == pytest.approx([10, 15])


def test_an_anomaly_is_told_beside_an_attack_or_a_misfit(make_run):
    assert "Also 1 anomaly" in text(make_run().page(anomalies=(JUMP,)))
    page = text(make_run(attacks=[]).page(anomalies=(JUMP,) * 30, health=MISFIT))
    assert "30 anomalies" in page and "Look first at pump." in page and "16 longest of 30" in page


def test_what_was_set_aside_is_counted_and_drawn(make_run):
    run = make_run(attacks=[])
    assert "set aside" not in run.page().lower()
    stray = Outliers("left", 1, ((20, 20),)), Outliers("<right>", 5, ((100, 104),))
    run.summary = replace(run.summary, outliers=stray)
    page = run.page()
    assert "No attack found" in page and "6 samples, of <right> (5) and left (1)." in text(page)
    assert '<path d="M400 0H420V4000H400ZM2000 0H2100' in page.split('title="set aside"')[1]
    (axes,) = report.plot_timeline(run).axes
    assert axes.get_yticklabels()[-1].get_text() == "set aside"
    assert len(axes.collections[-2].get_paths()) == 2


def test_a_search_that_did_not_settle_is_told_beside_any_headline(make_run):
    quiet = text(make_run(attacks=[]).page(settled=False))
    assert "No verdict: the search did not settle" in quiet and "No attack" not in quiet
    for more in ({}, {"health": MISFIT}, {"events": (), "anomalies": (JUMP,)}):
        assert UNSETTLED in text(make_run().page(settled=False, **more))


def test_what_fell_under_min_size_is_listed_and_is_no_attack(make_run):
    page = text(make_run(attacks=[]).page(below_min_size=make_run().summary.events))
    assert "No attack found" in page and "Peak left 5 s to 9.9 s 2 2" in page


def test_a_misfit_without_the_events_is_shown_and_fails_no_check(make_run):
    page = text(make_run().page(health_without_events=MISFIT))
    assert "Rows explained 99.9% 40%" in page and "0 is white 0.01 0.90" in page
    assert "Attack found on left" in page and "did not pass" not in page


def test_the_index_does_not_clear_a_trace_with_an_anomaly(make_run):
    quiet = make_run(attacks=[]).summary
    odd = replace(quiet, anomalies=(JUMP,))
    page = text(render_index([IndexEntry("a", summary=quiet), IndexEntry("b", summary=odd)]))
    assert "Something is suspect in 1 of 2 traces" in page
    assert f"Anomaly, 10 s to 14.9 s. Suspects: pump or level. {JUMP.note} 200 0 1" in page
