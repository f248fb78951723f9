import numpy as np
import pytest

from mlfusion import InputError, NumericalWarning
from mlfusion.geostat.mcmc import run_chains, warn_unless_converged


def autoregression(random, persistence=0.7):
    state = np.zeros(2)
    while True:
        state[:] = persistence * state + random.standard_normal(2)
        yield {"pair": state, "positive": np.exp(state[0]), "constant": 1.0}


def run(sampler=autoregression, **settings):
    return run_chains(sampler, **{"n_chains": 4, "n_iterations": 1100, "warmup": 100} | settings)


def test_threads_change_nothing_and_thinning_keeps_every_nth():
    one, two = run(n_jobs=1).draws["pair"], run(n_jobs=2, thin=10).draws["pair"]
    assert one.shape == (4, 1000, 2)
    np.testing.assert_array_equal(two, one[:, ::10])


def test_the_effective_size_is_that_of_theory():
    summary = run().summary()
    assert summary.loc["pair[1]", "ess"] == pytest.approx(4000 * 0.3 / 1.7, rel=0.25)
    assert summary.loc["constant", ["rhat", "ess"]].isna().all()
    warn_unless_converged(summary)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_diagnostics_equal_arviz():
    arviz = pytest.importorskip("arviz")
    chains = run()
    ours, theirs = chains.summary().loc["positive"], chains.to_arviz()
    assert ours["rhat"] == pytest.approx(
        float(arviz.rhat(theirs, var_names="positive")["positive"])
    )
    ess = float(arviz.ess(theirs, var_names="positive")["positive"])
    assert ours["ess"] == pytest.approx(ess, rel=0.02)


def test_chains_that_disagree_warn_and_short_ones_are_refused():
    with pytest.warns(NumericalWarning, match="R-hat is"):
        warn_unless_converged(run(lambda random: autoregression(random, 1.0)).summary())
    with pytest.raises(InputError, match="more iterations"):
        run(n_iterations=105)
