"""Every number that changes a verdict of the default rule."""

from dataclasses import dataclass


@dataclass
class Settings:
    change_nats: float = 7.0
    open_end_nats: float = 4.0
    segment_nats: float = 2.0
    unlisted_nats: float = 2.0
    disturbance_nats: float = 5.0
    shape_nats: float = 1.0
    typical_sigmas: float = 10.0
    switch_sd: float = 0.15
    margin: float = 2.0
    signature_error: float = 0.01
    rounds: int = 10
    few_sources: int = 64
    suspects: int = 6
    guard_rows: int = 8
    context_rows: int = 64
    comparable_share: float = 0.25
    related_share: float = 0.05
    worthwhile_nats: float = 0.5
    rank: int = 16
    alternative_nats: float = 3.0
    fills_share: float = 0.9
    glitch_rows: int = 30
    chance_sigmas: float = 3.0
    outlier_sigmas: float = 4.0
    off_scale_sigmas: float = 1e7
    shortest_freeze: int = 12
    freeze_factor: float = 6.0
    pause_factor: float = 3.0
    misfit_rows: int = 4
    fewest_windows: int = 8
    fewest_samples: int = 3
    kind_share: float = 0.15


SETTINGS = Settings()
