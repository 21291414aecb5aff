"""ArviZ is given the readings that exist, and no others."""

import numpy as np
import pytest
from scipy import stats

import bayesdyn as bd
from bayesdyn import stacks

TIME = np.arange(120) * 0.05
SENSORS = {name: bd.Displacement("f1", noise=0.02) for name in "ab"}
MODEL = bd.Model(
    bd.shear_frame(1, 1.0, "k", 0.3), {"u": bd.Force("f1")}, SENSORS, {"k": bd.LogNormal(9, 0.1)}
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("lengths", [[120], [120, 70]])
def test_loo_counts_each_reading_once(lengths):
    whole = bd.simulate(MODEL, bd.record(time=TIME, u=np.cos(TIME)), noise=True, seed=0)
    whole["a"][50] = np.nan
    records = [whole.isel(time=slice(length)) for length in lengths]
    fit = bd.infer(MODEL, records, initial="rest")
    trace, arviz = fit.to_arviz(log_likelihood=True, draws=100), stacks.load("arviz")
    densities = stacks.group(trace, "log_likelihood")
    assert (densities["a"][0, 0].size, densities["b"][0, 0].size) == (
        sum(lengths) - len(lengths),
        sum(lengths),
    )
    best = bd.simulate(MODEL, whole[["u"]], dict(fit.median))
    expected = sum(np.nansum(stats.norm.logpdf(r["a"] - best["a"], scale=0.02)) for r in records)
    loo = arviz.loo(trace, var_name="a")
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(expected, abs=2)
    table = arviz.compare({"one": trace, "same": trace}, var_name="a")
    assert np.isfinite(table["elpd_diff"]).all()
