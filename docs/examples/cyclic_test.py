# %% [markdown]
# # A cyclic test
# A self-centring device is pushed back and forth. Which law does it follow?

# %%
import numpy as np

import bayesdyn as bd

phase = np.linspace(0, 8 * np.pi, 400)
displacement = 0.2 * phase * np.sin(phase)
device, test = bd.cyclic_test(displacement, np.tanh(displacement), bd.FlagShaped)
truth = {"k": 2.0, "yield_force": 2.0, "alpha": 0.05, "beta": 0.6, "offset": 0.0}
force = bd.simulate(device, test, truth)["force"].values
force = force + 0.03 * np.random.default_rng(0).standard_normal(len(force))

# %%
laws = (bd.Bilinear, bd.FlagShaped)
fits = {law.__name__: bd.infer(*bd.cyclic_test(displacement, force, law)) for law in laws}
print(bd.compare(fits).summary)
figure = fits["FlagShaped"].plot_hysteresis()
