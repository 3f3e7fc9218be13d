"""A newcomer's slips are pointed out."""

from pathlib import Path


def test_a_right_config_gets_no_warning(nisme):
    assert "Warning" not in nisme("simulate plant.toml -o run.csv").err
    assert "Warning" not in nisme("estimate plant.toml run.csv -o out").err


def test_noise_set_too_high_is_printed_and_reported(nisme):
    ran = nisme("estimate plant.toml run.csv -o out --set noise.measurement=1.0")
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "Warning: The innovations are far smaller" in ran.err
    assert "<li>The innovations are far smaller" in page


def test_two_rows_say_nothing_of_the_noise(nisme):
    nisme("simulate plant.toml -o run.csv --set simulation.rows=2")
    ran = nisme("estimate plant.toml run.csv -o out --set noise.measurement=1.0")
    assert "too high" not in ran.err + Path("out/report.html").read_text(encoding="utf-8")


def test_with_no_channel_nothing_is_called_clean(nisme):
    bare = "--set attack= --set simulation="
    nisme(f"simulate plant.toml -o run.csv {bare}")
    assert "No attack was looked for" in nisme(f"estimate plant.toml run.csv -o out {bare}").out
    assert "no attack is looked for" in nisme(f"check plant.toml {bare}").out


def test_an_attack_after_the_last_row(nisme):
    ran = nisme("simulate plant.toml -o run.csv --set simulation.rows=20")
    assert "attack on y from 30 s falls on no row" in ran.err


def test_the_trace_given_before_the_config(nisme):
    assert "Give the .toml file first" in nisme("estimate run.csv plant.toml -o out", status=2).err
