"""Running a bank through a recording, chunk by chunk, on the fastest path that is accurate.

The shared path runs while its error tests pass. Where they fail, the exact path takes over from
the same beliefs. The shared filters then run on beside it, and take the lead back once they agree.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from nisme_jax.backend.compiling import in_blocks, program
from nisme_jax.backend.devices import local_devices, mesh_for, place, share_out
from nisme_jax.backend.linalg import cholesky
from nisme_jax.backend.memory import require_memory
from nisme_jax.bank import group
from nisme_jax.bank.base import SAME_STEP, TOLERANCE, Base, Basis
from nisme_jax.bank.choice import Ballot, Chosen
from nisme_jax.bank.exact import BLOCK as EXACT_BLOCK
from nisme_jax.bank.exact import run_exact, start_exact
from nisme_jax.bank.nise import Belief, initial_root
from nisme_jax.bank.plan import CUTOFF, Plan, exact_cost, fresh_cost, prepare, widened
from nisme_jax.bank.shared import BLOCK, Outcome, Shared, run_shared, start_shared, unsettled
from nisme_jax.bank.split import Bank
from nisme_jax.kalman.update import Kalman, Whitener
from nisme_jax.model.linearise import Linear
from nisme_jax.model.modes import fewer_modes
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Recording, read_rows, row_at

_SHARED_ROWS = 16 * BLOCK
_WIDENINGS = 3
_PATIENCE = 128
_WORTH_A_DEVICE = 4000
_WORTH_COMPILING = 1e10
"""Below this much work, the exact path is done before the shared one has compiled."""


class Position(NamedTuple):
    """All that a run carries between chunks. A path that is not running has None.

    Attributes:
        row: the next row to step to.
        spent: the shared path's work so far, in rows of the exact path.
        widenings: how often the basis has been widened.
    """

    row: int
    log_probability: Any
    beliefs: Belief | None
    plan: Plan | None
    shared: Shared | None
    spent: float = 0.0
    widenings: int = 0


STORED_TYPES = (
    *(Position, Belief, Plan, Bank, Basis, Shared, Base, Linear, Whitener, Kalman),
    *(group.Means, group.Spreads, group.Gains, group.Doubts),
)


class BankRun:
    """One bank on one recording. `floor` is the paper's δ for each mode, as in `Ballot`."""

    def __init__(self, problem: Problem, bank: Bank, recording: Recording, floor: Any) -> None:
        self.problem, self.bank, self.recording, self.floor = problem, bank, recording, floor
        self.count = len(bank.switches)
        self._ahead: tuple[Position | None, Any] = None, None

    def start(self, share: bool) -> Position:
        """The position after the first row."""
        problem, rows = self.problem, read_rows(self.recording, 0, 2)
        share &= len(self.recording) * exact_cost(problem, self.count) >= _WORTH_COMPILING
        given = len(local_devices()), share and _is_irregular(problem, self.recording)
        plan = prepare(problem, self.bank, rows, *given) if share else None
        if plan is not None:
            (families, n, r), (_, modes, p, _) = plan.basis.columns.shape, plan.bank.direct.shape
            m = len(problem.model.outputs)
            entries = families * (12 * n * (n + m) + modes * 20 * (r + p) ** 2)
            require_memory(entries, f"bank.modes: {self.count:,} modes", fewer_modes(problem))
        beliefs = shared = None
        if plan is not None:
            shared = start_shared(problem, plan, row_at(rows, 0), mesh_for(len(plan.basis.dual)))
        if plan is None or plan.tied:
            self._require_exact_memory()
            mean, root = problem.initial.mean, initial_root(problem)
            beliefs = start_exact(problem, self.bank, row_at(rows, 0), mean, root)
        running = self.floor >= 0
        uniform = np.where(running, -np.log(running.sum()), -np.inf)
        return Position(1, uniform, beliefs, plan, shared)

    def advance(self, at: Position, stop: int) -> tuple[Position, Chosen]:
        """Run one chunk, which ends before row `stop` at the latest."""
        if at.beliefs is not None:
            return self._lead_exactly(at, stop)
        assert at.plan is not None and at.shared is not None
        after, chosen, outcome = self._run_shared(at, min(stop - at.row, _SHARED_ROWS))
        if after.row > at.row:
            return self._exact_from(after, keep=False) if _wasteful(after) else after, chosen
        if TOLERANCE < outcome.leak[0] < np.inf and at.widenings < _WIDENINGS:
            return self.advance(self._widen(after), stop)
        if at.plan.kin > 1:
            return self.advance(self._apart(after), stop)
        return self.advance(self._exact_from(after, keep=True), stop)

    def regroup(self, at: Position, floor: np.ndarray) -> Position:
        """Change the modes in the running. Those that join start from the most probable one."""
        assert at.beliefs is not None
        changed = ((floor >= 0) != (self.floor >= 0)).any()
        joining, self.floor = (floor >= 0) & (self.floor < 0), floor
        if not changed:
            return at
        best = jax.tree.map(lambda leaf: leaf[int(np.argmax(at.log_probability))], at.beliefs)
        row = row_at(read_rows(self.recording, at.row - 1, 1), 0)
        new = start_exact(self.problem, self.bank, row, best.mean, cholesky(best.covariance))
        beliefs = jax.tree.map(
            lambda a, b: np.where(joining.reshape(-1, *[1] * (a.ndim - 1)), a, b[: self.count]),
            new,
            at.beliefs,
        )
        share = np.where(joining, -np.log((floor >= 0).sum()), at.log_probability)
        share = np.where(floor >= 0, share, -np.inf)
        return at._replace(beliefs=beliefs, log_probability=share - np.logaddexp.reduce(share))

    def _lead_exactly(self, at: Position, stop: int) -> tuple[Position, Chosen]:
        launched_from, running = self._ahead
        count, (beliefs, rest) = running if launched_from is at else self._launch_exact(at, stop)
        ballot, chosen = jax.device_get(rest)
        chosen = jax.tree.map(lambda leaf: leaf[:count], chosen)
        after = at._replace(row=at.row + count)
        if at.shared is not None:
            after, shadow, outcome = self._run_shared(at, count)
            passed = max(outcome.drift.max(), outcome.leak.max()) <= TOLERANCE
            if _wasteful(after):
                after = after._replace(plan=None, shared=None)
            elif passed and _agree(chosen, shadow):
                beliefs = None
        after = after._replace(beliefs=beliefs, log_probability=ballot.log_probability)
        quick = self._exact_rows() > _SHARED_ROWS  # so that an interrupted run need not wait long
        if quick and beliefs is not None and after.row < stop:  # it runs while the caller works
            self._ahead = after, self._launch_exact(after, stop)
        return after, chosen

    def _launch_exact(self, at: Position, stop: int) -> tuple[int, Any]:
        length = self._exact_rows()
        count = min(stop - at.row, length, length if at.shared is None else _SHARED_ROWS)
        index, mesh = share_out(self.count, exact_cost(self.problem, self.count) // _WORTH_A_DEVICE)
        beliefs: Any = at.beliefs
        if len(beliefs.mean) != len(index):
            beliefs = jax.tree.map(lambda leaf: np.asarray(leaf)[index], beliefs)
        bank = Bank(*(np.asarray(part)[index] for part in self.bank))
        ballot = Ballot(np.asarray(at.log_probability), np.arange(self.count), self.floor)
        rows = read_rows(self.recording, at.row, length)
        return count, run_exact(self.problem, bank, place(beliefs, mesh), ballot, rows, count, mesh)

    def _run_shared(self, at: Position, count: int) -> tuple[Position, Chosen, Outcome]:
        assert at.plan is not None
        mesh = mesh_for(len(at.plan.basis.dual))
        ballot = Ballot(np.asarray(at.log_probability), at.plan.slot, self.floor)
        rows, span = (
            read_rows(self.recording, at.row, _SHARED_ROWS),
            np.array([at.row, count, at.beliefs is None]),
        )
        shared, rest = run_shared(
            self.problem, at.plan, place(at.shared, mesh), ballot, rows, span, mesh
        )
        ballot, chosen, outcome = jax.device_get(rest)
        count = min(count, BLOCK * int(outcome.done.sum()))
        ratio = fresh_cost(self.problem, at.plan) / exact_cost(self.problem, self.count)
        after = at._replace(
            row=at.row + count,
            log_probability=ballot.log_probability,
            shared=shared,
            spent=at.spent + BLOCK * ratio * outcome.fresh.sum() + count * (at.beliefs is not None),
        )
        return after, jax.tree.map(lambda leaf: leaf[:count], chosen), outcome

    def _widen(self, at: Position) -> Position:
        assert at.plan is not None and at.shared is not None
        means, spreads = jax.device_get((at.shared.means, at.shared.spreads))
        row = row_at(read_rows(self.recording, at.row, 1), 0)
        cutoff = CUTOFF * 1e-2 ** (at.widenings + 1)
        basis: Basis = widened(self.problem, at.plan, row, means.anchor, spreads.base, cutoff)
        change = basis.dual @ at.plan.basis.columns
        new, old = change.shape[1:]
        roots = np.concatenate(
            [change[:, None] @ spreads.roots[:, :, :old], spreads.roots[:, :, old:]], 2
        )
        roots = np.pad(roots, ((0, 0), (0, 0), (0, 0), (0, new - old)))
        plan = at.plan._replace(basis=basis)
        means, spreads = (
            means._replace(offsets=at.plan.members(change) @ means.offsets),
            spreads._replace(roots=roots),
        )
        shared = unsettled(self.problem, plan, means, spreads, row)
        return at._replace(plan=plan, shared=shared, widenings=at.widenings + 1)

    def _apart(self, at: Position) -> Position:
        """Every group gets gains of its own."""
        assert at.plan is not None and at.shared is not None
        means, spreads = jax.device_get((at.shared.means, at.shared.spreads))
        basis, spreads = at.plan.members((at.plan.basis, spreads))
        plan, row = at.plan._replace(basis=basis), row_at(read_rows(self.recording, at.row, 1), 0)
        return at._replace(plan=plan, shared=unsettled(self.problem, plan, means, spreads, row))

    def _exact_from(self, at: Position, keep: bool) -> Position:
        assert at.plan is not None and at.shared is not None
        self._require_exact_memory()
        means, spreads = jax.device_get((at.shared.means, at.shared.spreads))
        basis, spreads = at.plan.members((at.plan.basis, spreads))
        beliefs = _expand(self.problem, basis, means, spreads, at.plan.slot)
        at = at._replace(beliefs=beliefs)
        return at if keep else at._replace(plan=None, shared=None)

    def _exact_rows(self) -> int:
        """Rows in an exact chunk: few enough to keep its evidence small and its progress seen."""
        n, m, p = (
            len(self.problem.model.states),
            len(self.problem.model.outputs),
            self.bank.direct.shape[1],
        )
        room = 2**22 // (self.count * (2 * n + m + 6 * p + self.bank.direct.shape[2] ** 2 + 8))
        rows = min(2 * 10**10 // exact_cost(self.problem, self.count), 4096, 2**20 // self.count)
        if min(room, rows) >= EXACT_BLOCK:
            return rows // EXACT_BLOCK * EXACT_BLOCK
        return max(1, min(room, rows) // BLOCK) * BLOCK

    def _require_exact_memory(self) -> None:
        n, m, p = (
            len(self.problem.model.states),
            len(self.problem.model.outputs),
            self.bank.direct.shape[1],
        )
        entries = self.count * (4 * (n + p) ** 2 + 2 * BLOCK * (2 * n + m))
        require_memory(entries, f"bank.modes: {self.count:,} modes", fewer_modes(self.problem))


@program
def _expand(problem: Problem, basis: Basis, means: Any, spreads: Any, slot: Any) -> Belief:
    beliefs = jax.lax.map(lambda parts: group.expand(problem, *parts), (basis, means, spreads))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[slot], beliefs)


def _is_irregular(problem: Problem, recording: Recording) -> bool:
    """Whether the sensors or the time step change within most of the first blocks."""
    rows = read_rows(recording, 1, _SHARED_ROWS)
    present, dt = in_blocks((~np.isnan(rows.outputs), rows.dt), BLOCK)
    uneven = (np.ptp(dt, axis=1) > SAME_STEP * dt[:, 0]) & (problem.model.time == "continuous")
    return bool(np.mean(uneven | (present != present[:, :1]).any((1, 2))) > 0.5)


def _wasteful(at: Position) -> bool:
    return at.spent > 1.2 * at.row + _PATIENCE


def _agree(exact: Chosen, shadow: Chosen) -> bool:
    """Whether the last rows' likelihoods and chosen states are the same on both paths."""
    exact, shadow = jax.tree.map(lambda leaf: leaf[-BLOCK // 2 :], (exact, shadow))
    scores = exact.log_likelihood
    allowed = 0.02 + TOLERANCE * (scores.max(1, keepdims=True) - scores)
    apart = np.abs(exact.evidence.state - shadow.evidence.state)
    with np.errstate(invalid="ignore"):
        alike = np.abs(scores - shadow.log_likelihood) <= allowed
    close = apart <= TOLERANCE * np.sqrt(exact.evidence.state_variance)
    return bool(np.isfinite(scores).all() and alike.all() and close.all())
