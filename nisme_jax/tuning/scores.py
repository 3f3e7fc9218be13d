"""Each loss, one step at a time, from the bank's evidence.

The paper's N is a density over the residual that a mode's attack δ leaves, so its dimension and
its unit differ by mode. With any density q for δ̂,

    p(y | mode) = N |ΦᵀΦ|^-½ q(δ̂)

is a density over the outputs themselves, and the modes can be summed. Here q is mostly a Gaussian
as wide as the mode's recent δ̂, so an attack of any size costs only its logarithm. The rest of q
is spread over all orders of magnitude, to let an attack begin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from nisme_jax.bank.nise import LOG_2PI, Evidence
from nisme_jax.bank.split import Bank
from nisme_jax.tuning.sweep import Scorer

DIVERGED = 1e6
"""The loss of a step on which a filter left the finite numbers."""

_SWITCHING = 1e-3  # the chance in each step that the mode is drawn afresh
_ODDS = 0.1  # in that draw, for each attacked channel or switch
_ONSET = 0.2  # the share of q that is wide
_FORGETTING = 0.1
_OUTLIER = 1e-3


class Step(NamedTuple):
    """One step's loss, and how the attack-free filter, or the likeliest one, fitted."""

    loss: Float[Array, "*steps"]
    chi2: Float[Array, "*steps"]
    dof: Float[Array, "*steps"]
    innovation: Float[Array, "*steps m"] | None = None
    attack_free: Float[Array, "*steps"] | None = None


class Target(NamedTuple):
    """The truth for one step: NaN where unknown. The attack is that of the row before."""

    state: Float[Array | np.ndarray, "*steps n"]
    attack: Float[Array | np.ndarray, "*steps p"]
    allowed: Bool[Array | np.ndarray, "*steps modes"]
    period: Float[Array | np.ndarray, "*steps n"]


class _Fit(NamedTuple):
    """What the bank's likelihood needs of each mode."""

    log_likelihood: Array
    chi2: Array
    dof: Array
    delta: Array
    variance: Array
    seen: Array


class _Chain(NamedTuple):
    """The modes' log-probabilities, and the recent mean square of each mode's δ̂."""

    log_probability: Float[Array, "modes"]
    power: Float[Array, "modes w"]


def _keep_attack_free(evidence: Evidence) -> Step:
    loss = jnp.where(evidence.diverged, DIVERGED, -evidence.log_likelihood)
    return Step(loss, evidence.chi2, evidence.dof, evidence.innovation)


def _score_attack_free(bank: Bank, carry: None, kept: Step, target: None) -> tuple[None, Step]:
    return None, jax.tree.map(lambda leaf: leaf[0], kept)


def _keep_fit(evidence: Evidence) -> _Fit:
    seen = evidence.delta_seen & ~evidence.diverged[..., None]
    root = jnp.where(seen[..., None], evidence.delta_root, 1)
    density = evidence.log_likelihood - evidence.volume / 2
    return _Fit(
        log_likelihood=jnp.where(evidence.diverged, -DIVERGED, density),
        chi2=evidence.chi2,
        dof=evidence.dof,
        delta=jnp.where(seen, evidence.delta, 0),
        variance=(root**2).sum(-1),
        seen=seen,
    )


def _log_prior(bank: Bank) -> Float[Array, "modes"]:
    unknowns = ((bank.direct != 0) | (bank.delayed != 0)).any(1).sum(1)
    return jax.nn.log_softmax((unknowns + bank.switches.sum(1)) * np.log(_ODDS))


def _start_chain(bank: Bank) -> _Chain:
    return _Chain(_log_prior(bank), jnp.zeros(bank.direct.shape[::2]))


def _log_wide(z: Array) -> Array:
    """A density whose tails fall hardly faster than 1 / |z|: Cauchy's, on asinh z."""
    return np.log(4 / np.pi) - jnp.log(16 + jnp.arcsinh(z) ** 2) - jnp.log1p(z**2) / 2


def _log_mixture(error: Array, variance: Array, width: Array, wide: float) -> Array:
    """A Gaussian of variance `width` × `variance`, with a share of `_log_wide`."""
    z = jnp.clip(error / jnp.sqrt(variance), -1e30, 1e30)
    narrow = np.log1p(-wide) - (z**2 / width + jnp.log(width) + LOG_2PI) / 2
    return jnp.logaddexp(narrow, np.log(wide) + _log_wide(z)) - jnp.log(variance) / 2


def _score_bank(bank: Bank, chain: _Chain, fit: _Fit, target: None) -> tuple[_Chain, Step]:
    width = (1 + jnp.minimum(chain.power / fit.variance, 1e30) ** 4) ** 0.25
    sizes = jnp.where(fit.seen, _log_mixture(fit.delta, fit.variance, width, _ONSET), 0)
    before = jnp.logaddexp(
        np.log1p(-_SWITCHING) + chain.log_probability, np.log(_SWITCHING) + _log_prior(bank)
    )
    joint = before + fit.log_likelihood + sizes.sum(1)
    total, best = logsumexp(joint), joint.argmax()
    power = chain.power + _FORGETTING * fit.seen * (fit.delta.clip(-1e60, 1e60) ** 2 - chain.power)
    after = jax.nn.log_softmax(joint)
    step = Step(-total, fit.chi2[best], fit.dof[best], attack_free=jnp.exp(after[0]))
    return _Chain(after, power), step


def _keep_estimates(evidence: Evidence) -> tuple[_Fit, tuple[Array, ...]]:
    def sound(known: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        known &= ~evidence.diverged[..., None] & (variance > 0)
        return known, jnp.where(known, mean, 0), jnp.where(known, variance, 1)

    state = sound(jnp.array(True), evidence.state, evidence.state_variance)
    attack = sound(~evidence.past_vague, evidence.past, evidence.past_variance)
    both = (jnp.concatenate(pair, -1) for pair in zip(state, attack, strict=True))
    return _keep_fit(evidence), tuple(both)


def _score_truth(
    bank: Bank, chain: _Chain, kept: tuple[_Fit, tuple[Array, ...]], target: Target
) -> tuple[_Chain, Step]:
    fit, (known, mean, variance) = kept
    chain, step = _score_bank(bank, chain, fit, None)
    truth = jnp.concatenate([target.state, target.attack])
    period = jnp.pad(target.period, (0, len(target.attack)))
    error = jnp.nan_to_num(truth) - mean
    error -= period * jnp.round(error / jnp.where(period > 0, period, 1))
    density = _log_mixture(error, variance, jnp.ones(()), _OUTLIER)
    # A mode that the outputs all but rule out still has its chance of being drawn afresh.
    belief = jnp.logaddexp(chain.log_probability, np.log(_SWITCHING) + _log_prior(bank))
    joint = belief + jnp.where(known & ~jnp.isnan(truth), density, 0).sum(1)
    loss = -logsumexp(jnp.where(target.allowed, joint, -DIVERGED))
    return chain, step._replace(loss=jnp.where(target.allowed.any(), loss, 0))


ATTACK_FREE = Scorer(_keep_attack_free, lambda bank: None, _score_attack_free)
BANK = Scorer(_keep_fit, _start_chain, _score_bank)
SUPERVISED = Scorer(_keep_estimates, _start_chain, _score_truth)
