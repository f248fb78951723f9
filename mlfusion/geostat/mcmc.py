"""Run Markov chains side by side, and judge whether they have converged."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata

from mlfusion.core.arrays import Floats
from mlfusion.core.errors import InputError, NumericalWarning
from mlfusion.core.runtime.parallel import run_threads
from mlfusion.core.runtime.progress import reporting, track
from mlfusion.core.settings import check_count

Draw = Mapping[str, Any]

MOST_RHAT = 1.05
LEAST_ESS = 100
_ROUNDS = 20
_FEWEST_DRAWS = 8


@dataclass(frozen=True)
class Chains:
    """The kept draws of several Markov chains.

    Attributes
    ----------
    draws : dict of str to ndarray
        Each of shape (n_chains, n_draws, ...).
    """

    draws: dict[str, Floats]

    def pooled(self, name: str) -> Floats:
        """Return one quantity's draws of all chains, with shape (n_chains * n_draws, ...)."""
        draws = self.draws[name]
        return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Tabulate every number that was drawn.

        Returns
        -------
        DataFrame
            ``estimate`` (the median), ``lower`` and ``upper`` ends of a central credible
            interval, ``rhat`` and ``ess``. The last two are the rank-normalised split R-hat and
            the bulk effective sample size of Vehtari et al. (2021); NaN for a constant.
        """
        shares, lines = [0.5, 0.5 - confidence_level / 2, 0.5 + confidence_level / 2], {}
        for name, draws in self.draws.items():
            for index in np.ndindex(draws.shape[2:]):
                own = draws[(..., *index)]
                label = f"{name}{list(index)}" if index else name
                lines[label] = [*np.quantile(own, shares), *diagnose(own)]
        columns = ["estimate", "lower", "upper", "rhat", "ess"]
        return pd.DataFrame.from_dict(lines, "index", columns=columns).rename_axis("parameter")

    def to_arviz(self) -> Any:
        """Return the draws as ArviZ's posterior group. That needs the extra ``arviz``."""
        try:
            import arviz
        except ImportError:
            raise InputError(
                "ArviZ is not installed. Install the extra with: pip install 'mlfusion[arviz]'"
            ) from None
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=self.draws)
        return arviz.from_dict({"posterior": self.draws})


def run_chains(
    sampler: Callable[[np.random.Generator], Iterator[Draw]],
    *,
    n_chains: int,
    n_iterations: int,
    warmup: int,
    thin: int = 1,
    seed: int = 0,
    n_jobs: int | None = -1,
) -> Chains:
    """Run a sampler from independent streams, with the same result for any number of threads.

    Parameters
    ----------
    sampler : callable
        Given a generator, yields one chain's states without end: numbers or arrays, by name.
    n_chains, n_iterations : int
        The iterations are those of each chain, with its `warmup`.
    warmup, thin : int
        After `warmup` states, every `thin`-th is copied and kept.
    seed : int
    n_jobs : int or None
    """
    check_lengths(n_chains, n_iterations, warmup, thin)
    streams = np.random.default_rng(seed).spawn(n_chains)
    running = [enumerate(sampler(stream)) for stream in streams]
    kept: list[list[Draw]] = [[] for _ in running]

    def advance(job: tuple[int, int]) -> None:
        chain, count = job
        for number, state in islice(running[chain], count):
            if number >= warmup and (number - warmup) % thin == 0:
                kept[chain].append({name: np.array(value) for name, value in state.items()})

    # In rounds, so that progress shows and an interruption is heard.
    ends = np.linspace(0, n_iterations, _ROUNDS + 1).astype(int).tolist()
    for start, end in track(pairwise(ends), "Sampling", _ROUNDS):
        with reporting(None):
            run_threads(advance, [(k, end - start) for k in range(n_chains)], n_jobs, "Sampling")
    return Chains({n: np.array([[state[n] for state in own] for own in kept]) for n in kept[0][0]})


def check_lengths(n_chains: Any, n_iterations: Any, warmup: Any = 0, thin: Any = 1) -> None:
    """Refuse chains that would leave too few draws to judge."""
    for name, count in {"n_chains": n_chains, "n_iterations": n_iterations, "thin": thin}.items():
        check_count(name, count, 1)
    check_count("warmup", warmup, 0)
    if (n_iterations - warmup) // thin < _FEWEST_DRAWS:
        raise InputError(
            f"{n_iterations} iterations leave fewer than {_FEWEST_DRAWS} draws after the warm-up "
            "and thinning. Give more iterations."
        )


def warn_unless_converged(summary: pd.DataFrame) -> None:
    """Warn of the worst line of a `Chains.summary`, if its chains disagree or say too little."""
    rhat, ess = summary["rhat"].fillna(1), summary["ess"].fillna(np.inf)
    if rhat.max() > MOST_RHAT:
        problem = f"R-hat is {rhat.max():.2f} for {rhat.idxmax()!r}, above {MOST_RHAT}"
    elif ess.min() < LEAST_ESS:
        problem = f"{ess.idxmin()!r} has {ess.min():.0f} effective draws, fewer than {LEAST_ESS}"
    else:
        return
    message = f"The chains have not converged: {problem}. Run more iterations."
    warnings.warn(message, NumericalWarning, stacklevel=3)


def diagnose(draws: Floats) -> tuple[float, float]:
    """Return R-hat and the effective sample size of draws of shape (n_chains, n_draws)."""
    if not np.ptp(draws):
        return np.nan, np.nan
    half = draws.shape[1] // 2
    split = np.vstack([draws[:, :half], draws[:, -half:]])
    bulk, tails = _normal_scores(split), _normal_scores(abs(split - np.median(split)))
    return float(np.fmax(_rhat(bulk), _rhat(tails))), _effective_size(bulk)


def _normal_scores(draws: Floats) -> Floats:
    return ndtri((rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


def _rhat(draws: Floats) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = draws.mean(axis=1).var(ddof=1) / draws.var(axis=1, ddof=1).mean()
    return np.sqrt(1 - 1 / draws.shape[1] + ratio)


def _effective_size(draws: Floats) -> float:
    """Sum the autocorrelations by Geyer's (1992) initial monotone sequence."""
    n = draws.shape[1]
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * n)
    covariance = np.fft.irfft(abs(spectrum) ** 2)[:, :n].mean(axis=0) / n
    total = covariance[0] + draws.mean(axis=1).var(ddof=1)
    correlation = 1 - (covariance[0] * n / (n - 1) - covariance) / total
    correlation[0] = 1
    pairs = np.minimum.accumulate(correlation[: n - n % 2].reshape(-1, 2).sum(axis=1))
    return float(draws.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(draws.size)))
