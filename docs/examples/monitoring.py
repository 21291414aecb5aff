# %% [markdown]
# # Monitoring
# The wind grows tenfold, which raises no alarm. Then the first storey loses 5 % of its stiffness.

# %%
import numpy as np

import bayesdyn as bd

model = bd.Model(
    bd.shear_frame(2, mass=1e5, stiffness="k{}", damping=4e5),
    inputs={"wind": bd.Force("f2", unknown=bd.WhiteNoise())},
    sensors={"a1": bd.Acceleration("f1", noise=1e-3), "a2": bd.Acceleration("f2", noise=1e-3)},
    parameters={"k1": bd.LogNormal(1e8, 0.2), "k2": bd.LogNormal(1e8, 0.2)},
)
calm = {"k1": 1.1e8, "k2": 0.9e8, "wind.intensity": 1e3}
storm = calm | {"wind.intensity": 1e5}
minutes = [calm, storm, storm | {"k1": 0.95 * 1.1e8}]

# %%
stream = bd.stream(model, bd.RecursiveLaplace(), dt=0.02, keep=9000)
for seed, values in enumerate(minutes):
    chunk = bd.simulate(model, bd.record(time=np.arange(0, 60, 0.02)), values, True, seed)
    stream.update(chunk[["a1", "a2"]])

# %%
fit = stream.fit()
print(fit.changes())
figure = fit.plot_history()
figure.axes[0].set_ylim(1.0e8, 1.15e8)
figure.axes[1].set_ylim(0.82e8, 0.97e8)
figure.axes[2].set(yscale="log", ylim=(1e2, 1e6))
