from dataclasses import fields

from nisme_jax.detect.settings import Settings


def test_few_numbers_change_a_verdict():
    assert len(fields(Settings)) <= 40
