"""The numbers that change a verdict of the default rule.

A cost in nats is minus the logarithm of prior odds. "By judgement" means a round value that was
checked on the battery and the development recordings, and not optimised.
`python -m benchmarks.scoreboard --vary` halves and doubles each.
"""

from dataclasses import dataclass


@dataclass
class Settings:
    """Read when a rule runs, so that a benchmark can change them. They are no public interface."""

    # The prior.
    change_nats: float = 7.0
    """For an edge or a knee: one change in about a thousand rows."""
    open_end_nats: float = 4.0
    """For a signal that is on at an end of the trace: one trace in fifty. By judgement."""
    segment_nats: float = 2.0
    """For a segment, beyond its edges and the choice of its source. By judgement."""
    unlisted_nats: float = 2.0
    """More, for a sensor or an input that the user did not list. By judgement."""
    disturbance_nats: float = 5.0
    """More, for a push on a state: a listed sensor's drag is to be preferred. By judgement."""
    shape_nats: float = 1.0
    """For each number that a shape has beyond a size, as in Akaike's criterion."""
    typical_sigmas: float = 10.0
    """The size of a signal whose channel has no `scale`. Its logarithm enters the cost."""
    switch_sd: float = 0.15
    """The share by which a linearisation misjudges an open line's effect, on the test grids."""

    # The calibration.
    margin: float = 2.0
    """On the variances of a model that is known to err: new data fit worse than clean traces."""
    fewest_windows: int = 8
    """A variance from fewer clean windows is off by half or more, √(2 / n), and is not trusted."""
    signature_error: float = 0.01
    """The share of a signal's evidence that a linearised or reduced signature may leave over."""

    # The schedule.
    rounds: int = 10
    """The most linearisations of a page. Most traces settle in three."""
    round_pages: int = 4
    """A round's trials cover at most so many times the page's rows, which bounds its time."""
    suspects: int = 6
    """The sources in one trial. With their shapes, they fill the bank's lanes."""
    few_sources: int = 64
    """Up to this many, any two sources are judged together, however unlike. By judgement."""
    related_share: float = 0.05
    """Among more, those are of which one can copy this share of the other. By judgement."""
    rank: int = 16
    """The most states that a large plant's signatures are reduced to. For speed."""
    guard_rows: int = 8
    """The least distance at which two windows' evidence counts as independent. By judgement."""
    context_rows: int = 64
    """The least that a trial sees on each side of its signal. By judgement."""
    worthwhile_nats: float = 0.5
    """A hypothesis replaces another if it gains this, so that near ties do not alternate."""
    comparable_share: float = 0.25
    """Wherever one amount is to be small beside another, it is under this share. By judgement."""

    # The findings.
    alternative_nats: float = 3.0
    """A story within odds of 20 to 1 is an alternative: Kass and Raftery's "strong" evidence."""
    fills_share: float = 0.9
    """A signal on this share of the rows cannot be told from an error of the model."""
    chance_sigmas: float = 3.0
    """What noise alone reaches: the three-sigma rule."""
    kind_share: float = 0.15
    """A kind of attack may leave this share of the signal's energy. Set on the battery."""

    # Samples that are set aside.
    outlier_sigmas: float = 4.0
    """An outlier exceeds its neighbours' median by this factor. By judgement."""
    off_scale_sigmas: float = 1e7
    """Beyond it, a sample's square leaves its neighbours' too few of float64's digits."""
    fewest_samples: int = 3
    """Fewer are outliers at any size, since real sensors have single and double spikes."""
    glitch_rows: int = 30
    """Fewer samples of moderate noise are a glitch, as of a bump in the road. By judgement."""
    shortest_freeze: int = 12
    """Equal samples in a row. Fewer occur by chance in rounded data."""
    freeze_factor: float = 6.0
    """A freeze is this many times as long as that sensor's usual repeats. By judgement."""
    pause_factor: float = 3.0
    """And this many times its longest pause in the clean traces. By judgement."""

    # Whether the model fits at all.
    lasting_share: float = 0.1
    """Weak signals on two sources, each on this share of the rows, are an error of the model."""
    excess_variance: float = 0.4
    """So are quiet residuals whose variance exceeds the model's by this share. By judgement."""
    excess_sigmas: float = 5.0
    """If that is also this many standard errors, since there are many sensors and time scales."""
    misfit_rows: int = 4
    """A learnt model's misfit is averaged over these. Stored limits are defined by it."""
    freed_sensors: int = 2
    """A learnt model's alarm is a process upset unless so many sensors explain it. By judgement."""
    misfit_sigmas: float = 6.0
    """One row's misfit counts up to this, and down to half of it, so that none decides alone."""


SETTINGS = Settings()
