# %% [markdown]
# # From ambient vibration to an updated model
# Five minutes of wind give the modes, and the modes give the stiffnesses.

# %%
import numpy as np

import bayesdyn as bd

floors = (1, 2, 3)
model = bd.Model(
    bd.shear_frame(3, mass=1e5, stiffness="k{}", damping=2e5),
    inputs={f"wind{i}": bd.Force(f"f{i}", unknown=bd.WhiteNoise(1e4)) for i in floors},
    sensors={f"a{i}": bd.Acceleration(f"f{i}", noise=1e-3) for i in floors},
    parameters={f"k{i}": bd.LogNormal(1e8, 0.3) for i in floors},
)
truth = {"k1": 1.2e8, "k2": 1.0e8, "k3": 0.7e8}
ambient = bd.simulate(model, bd.record(time=np.arange(0, 300, 0.02)), truth, noise=True, seed=0)

# %%
modes = bd.identify_modes(ambient[["a1", "a2", "a3"]])
print(modes)
figure = modes.plot(model)

# %%
fit = bd.infer(model, modes)
print(fit)
