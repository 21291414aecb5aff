"""Short forms of the studies on public measurements."""

import os
from pathlib import Path

import numpy as np
import pytest

import bayesdyn as bd
from inference import cambridge, emps, friction_damper

DATA = Path(os.environ.get("BAYESDYN_DATA", Path(__file__).parents[3] / "shared" / "data"))
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="set BAYESDYN_DATA to the public data")


def test_cambridge_frequencies_match_the_spectral_peaks():
    fit = bd.infer(cambridge.nominal(), cambridge.sweeps(DATA), bd.Laplace(starts=2))
    frequencies = fit.modes(20).frequency.sel(statistic="mean")
    np.testing.assert_allclose(frequencies, cambridge.PEAKS, rtol=0.01)


def test_emps_matches_the_published_parameters():
    model, record = emps.stage(DATA)
    means = bd.infer(model, record, bd.Laplace(starts=1)).parameters["mean"]
    np.testing.assert_allclose(means[emps.PUBLISHED.index], emps.PUBLISHED, rtol=0.03)


def test_backlash_explains_the_friction_damper_better_than_plain_bouc_wen():
    seen, unseen = (friction_damper.cycled(DATA, amplitude) for amplitude in ("1", "0.5"))
    plain, pinched = (
        bd.infer(friction_damper.device(friction_damper.LAWS[law]), seen, initial="rest")
        for law in ("Bouc-Wen", "with backlash")
    )
    assert "residuals_not_white" in {finding.code for finding in plain.checks}
    assert pinched.log_evidence > plain.log_evidence + 100
    assert friction_damper.error(pinched, unseen) < friction_damper.error(plain, unseen)
