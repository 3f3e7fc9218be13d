"""How findings on the recordings are counted."""

from benchmarks.field import alfa, kundur
from benchmarks.field.common import Finding


def test_a_flight_is_flagged_by_an_overlap_and_early_findings_are_false_alarms():
    def counts(fault, *spans):
        row = alfa.verdict([Finding("engine", *span) for span in spans], fault)
        return row["Flagged"], row["False alarms"]

    assert counts((100, 120), (98.5, 105)) == (True, 0)
    assert counts((100, 120), (10, 20), (97, 105)) == (True, 2)
    assert counts((100, 120), (98.5, 99)) == (False, 0)
    assert counts(None, (10, 20)) == (None, 1)


def test_only_events_name_or_accuse_and_only_an_anomaly_explains_the_load_step():
    events = [("theta_9", 4, 8), ("P_2", 12, 16), ("theta_7", 12, 40), ("line_7_8", 26, 40)]
    found = [Finding(*event, probability=1.0) for event in events] + [Finding("hz_3", 32, 36)]
    row = kundur.verdict(found, kundur.INJECTIONS)
    assert (row["Line named"], row["Injections named"], row["False events"]) == (True, "1 of 3", 2)
    assert not row["Load step is an anomaly"]
    assert kundur.verdict([Finding("load_7", 12.1, 40)], {})["Load step is an anomaly"]
