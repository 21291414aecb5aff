import numpy as np
from cases import codes, oscillator

import bayesdyn as bd


def test_a_refuted_guess_of_rest_is_mended_by_infer_and_reported_by_a_stream():
    # A free vibration under the noise, which only a long record reveals.
    time = np.arange(4000) * 0.01
    noise = np.random.default_rng(0).normal(0, 1, len(time))
    noise[:100] = 0  # so that the opening cannot give it away by chance
    record = bd.record(time=time, u=0 * time, a=0.5 * np.sin(3 * time) + noise)
    model = oscillator({"k": 9, "c": 0.0}, noise=1.0)
    assert bd.infer(model, record, bd.UKF()).initial == "unknown"
    stream = bd.stream(model, bd.UKF(), 0.01, opening=2000)
    stream.update(record)
    assert "not_at_rest" in codes(stream.fit())
