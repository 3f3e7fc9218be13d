"""Two ways to put a plant before the search: as it is, or projected on a few directions."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Recording, read_rows
from nisme_jax.persistent.smooth import Smoothed
from nisme_jax.persistent.system import Plant, System

_RESULT_ROWS = 8192


class States(NamedTuple):
    """Consecutive rows of smoothed states, with the filter's fit on them."""

    mean: np.ndarray
    variance: np.ndarray
    chi2: np.ndarray
    dof: np.ndarray
    innovation: np.ndarray


class View(Protocol):
    """`acting` holds each row's attacks and then its switches."""

    @property
    def system(self) -> System: ...

    def rows(self, first: int, count: int) -> Any:
        """The system's steps from `first`; those past the end repeat the last."""

    def linearise(self, acting: np.ndarray | None) -> None:
        """Make the system, around `acting` or around no attack."""

    def relinearise(self, acting: np.ndarray) -> bool:
        """The same, only if the present system is inaccurate at `acting`; says whether it was."""

    def states(self, acting: np.ndarray, smoothed: Smoothed) -> Iterator[States]:
        """The plant's states, from the first row to the last."""


class WholeView:
    """The plant as it is."""

    def __init__(self, problem: Problem, recording: Recording) -> None:
        self.system, self.recording = Plant(problem), recording

    def rows(self, first: int, count: int) -> Any:
        return read_rows(self.recording, first, count)

    def linearise(self, acting: np.ndarray | None) -> None:
        """Each hypothesis linearises the plant for itself."""

    def relinearise(self, acting: np.ndarray) -> bool:
        return False

    def states(self, acting: np.ndarray, smoothed: Smoothed) -> Iterator[States]:
        whole = smoothed.state, smoothed.doubt, smoothed.chi2, smoothed.dof, smoothed.innovation
        for first in range(0, len(acting), _RESULT_ROWS):
            yield States(*(part[first : first + _RESULT_ROWS] for part in whole))
