"""Every source, listed or not, with its prior, its natural size and the sources like it."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float, Int

from nisme_jax.detect.limits import inflation_table
from nisme_jax.detect.scan import Scan
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.detect.upsets import upsets
from nisme_jax.kalman.nominal import Nominal, Pass
from nisme_jax.kalman.signatures import STEP, Signatures, signatures_of
from nisme_jax.model.modes import requested_modes
from nisme_jax.model.noise import variances_of
from nisme_jax.model.options import Options
from nisme_jax.model.plant import is_time_invariant
from nisme_jax.model.problem import Problem, target_names
from nisme_jax.model.sources import Source, source_of

UNLISTED = -1


@dataclass(frozen=True, eq=False)
class Catalogue:
    """An entry for each source, on one page of `rows`. A source's number is its place in `sources`.

    Attributes:
        target: its place in `target_names`, or `UNLISTED`.
        device: a number that the sources which are reported under one name share.
        nats: the prior cost of a segment on it.
        unlisted_nats: the part of that which is for not being listed.
        unit: in which its signal is measured: its σ, or 1 for a switch.
        typical, rate: its size, and its change in a row, that the user expects; in that unit.
        edges_only: the filter absorbs a steady signal, so that mostly its edges show.
        guard: the rows over which its scores are correlated, up to a few contexts.
        scanned: the numbers of the sources that show at all, less the twins of others.
        inflation: the factor on the variance of an innocent residual, by length of window.
        upset: the rows on which the plant itself left a learnt model. They are not searched.
        errs, is_linear: the model is known to be imperfect; to be linear.
        tests: of all sources in the first pass, if the problem has limits to hold them against.
    """

    rows: int
    sources: tuple[Source, ...]
    target: Int[np.ndarray, "sources"]
    device: Int[np.ndarray, "sources"]
    nats: Float[np.ndarray, "sources"]
    unlisted_nats: Float[np.ndarray, "sources"]
    unit: Float[np.ndarray, "sources"]
    typical: Float[np.ndarray, "sources"]
    rate: Float[np.ndarray, "sources"]
    edges_only: Bool[np.ndarray, "sources"]
    guard: Int[np.ndarray, "sources"]
    scanned: Int[np.ndarray, "scanned"]
    inflation: Float[np.ndarray, "levels sources"]
    upset: Bool[np.ndarray, "rows"]
    errs: bool
    is_linear: bool
    signatures: Signatures
    tests: Scan | None
    _coherence: dict[int, np.ndarray] = field(default_factory=dict)

    def name(self, source: int) -> str:
        return self.sources[source].name

    def kind(self, source: int) -> str:
        return self.sources[source].kind

    def is_switch(self, source: int) -> bool:
        return self.kind(source) == "switch"

    def source_of(self, target: int) -> int:
        return self.target.tolist().index(target)

    def is_listed(self, source: int) -> bool:
        return bool(self.target[source] != UNLISTED)

    def coherence(self, source: int) -> Float[np.ndarray, "2 sources"]:
        """The share of a step on `source` that each source can copy; and the other way round."""
        if source not in self._coherence:
            self._coherence[source] = self.signatures.coherence(source)
            self._coherence[source][:, source] = 1
        return self._coherence[source]

    def related(self, source: int) -> Bool[np.ndarray, "sources"]:
        """Those that must be judged together with it. If sources are few, all are."""
        are_few = len(self.scanned) <= SETTINGS.few_sources
        return are_few | (self.coherence(source).max(0) >= SETTINGS.related_share)


def catalogue_of(
    nominal: Nominal, options: Options, found: Pass, misfits: bool = False
) -> Catalogue:
    """For the rows of `nominal`, whose first pass is `found`. The model may be known to misfit."""
    signatures = signatures_of(found)
    problem, sources, learnt = nominal.problem, nominal.sources, nominal.problem.mismatch.learnt
    errs = bool(misfits or problem.mismatch.states or learnt)
    number = {source: index for index, source in enumerate(sources)}
    kinds = np.array([source.kind for source in sources])
    target = _targets(problem, options, number)
    listed = target != UNLISTED
    period = float(np.median(nominal.rows.dt))

    shows = np.isfinite(signatures.sigma)
    unit = np.where(shows & (kinds != "switch"), signatures.sigma, 1.0)
    typical, rate = np.full(len(sources), SETTINGS.typical_sigmas), np.zeros(len(sources))
    device, first_of_device = np.arange(len(sources)), dict[str, int]()
    for channel in problem.channels:
        source = number[source_of(channel)]
        if channel.scale:
            typical[source] = max(channel.scale / unit[source], 1)
        if channel.device:
            device[source] = first_of_device.setdefault(channel.device, source)
        rate[source] = (channel.rate or 0.0) * period / unit[source]

    unlisted_nats = np.where(kinds == "state", SETTINGS.disturbance_nats, SETTINGS.unlisted_nats)
    unlisted_nats = unlisted_nats * ~listed
    rho, every = signatures.rho[:, STEP], np.arange(len(sources))
    return Catalogue(
        rows=len(nominal.sampled),
        sources=sources,
        target=target,
        device=device,
        nats=SETTINGS.segment_nats + np.log(max(listed.sum(), 1)) + unlisted_nats,
        unlisted_nats=unlisted_nats,
        unit=unit,
        typical=typical,
        rate=rate,
        edges_only=rho[-1] < SETTINGS.comparable_share * rho.max(0),
        guard=(2 * rho.max(0)).clip(SETTINGS.guard_rows, 4 * SETTINGS.context_rows).astype(int),
        scanned=np.flatnonzero(shows & ~_redundant(problem, kinds, listed, signatures.twins)),
        inflation=inflation_table(problem, sources, len(rho), period, errs),
        upset=upsets(found, learnt) if learnt else np.zeros(len(found), bool),
        errs=errs,
        is_linear=is_time_invariant(problem.model),
        signatures=signatures,
        tests=Scan(signatures, found, every) if problem.mismatch.limits.inflation else None,
    )


def _targets(
    problem: Problem, options: Options, number: dict[Source, int]
) -> Int[np.ndarray, "sources"]:
    """A channel in no listed mode counts as unlisted. Of two on one source, the first is named."""
    names = target_names(problem)
    listed = [source_of(channel) for channel in problem.channels]
    listed += [Source("switch", name) for name in problem.model.switches]
    modes = [names] if isinstance(options.modes, str) else requested_modes(problem, options)
    permitted = set().union(*modes)
    target = np.full(len(number), UNLISTED)
    for index in reversed(range(len(names))):
        if names[index] in permitted:
            target[number[listed[index]]] = index
    return target


def _redundant(
    problem: Problem,
    kinds: np.ndarray,
    listed: Bool[np.ndarray, "sources"],
    twins: Bool[np.ndarray, "sources sources"],
) -> Bool[np.ndarray, "sources"]:
    """Unlisted sources that are only another name for some source, or that the model rules out.

    A disturbance of a state is the input that drives that state alone; a channel given by G and H
    is the input or output that it matches; and a state with no process noise is exactly known to
    move as the model says.
    """
    is_state = kinds == "state"
    redundant = twins[:, kinds == "channel"].any(1)
    redundant |= is_state & twins[:, ~is_state].any(1)
    if not problem.model.process_noises:
        redundant[is_state] |= variances_of(np.asarray(problem.noise.process)) == 0
    return redundant & ~listed
