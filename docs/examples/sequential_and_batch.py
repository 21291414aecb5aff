# %% [markdown]
# # Sequential beside batch
# A filter, a recursive estimate and a batch fit of one declaration should agree.

# %%
import numpy as np

import bayesdyn as bd

model = bd.Model(
    bd.shear_frame(2, mass=1.0, stiffness=[bd.BoucWen("k1", "beta", 1.0, n=2), "k2"], damping=0.25),
    inputs={"ag": bd.GroundMotion()},
    sensors={"roof": bd.Acceleration("f2")},
    parameters={
        "k1": bd.LogNormal(7, 0.3),
        "k2": bd.LogNormal(11, 0.3),
        "beta": bd.LogNormal(1.5, 0.5),
    },
)
time = 0.01 * np.arange(2000)
truth = {"k1": 9, "k2": 9, "beta": 2, "roof.noise": 0.1}
record = bd.simulate(model, bd.record(time=time, ag=2 * np.sin(0.15 * time**2)), truth, True, 0)

# %%
methods = (bd.UKF(), bd.RecursiveLaplace(), bd.Laplace())
comparison = bd.compare([bd.infer(model, record, method) for method in methods])
print(comparison)
figure = comparison.plot()
