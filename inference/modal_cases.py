"""The public modal tests, and the peer that identification is compared with."""

import logging

import numpy as np
from scipy import io, optimize, sparse

import bayesdyn as bd
from inference.common import require

# pyOMA2 1.4.3 on Heritage Court's first setup, with the modes picked by hand.
HERITAGE = np.array([1.2270, 1.2874, 1.4497, 3.8479, 4.2449, 5.3217, 6.3805])
HERITAGE_BAND = (0.5, 6.8)


def heritage_court(data):
    """Return both setups. The files have no channel map, so no two channels share a name."""
    tables = [np.loadtxt(require(data / "heritage-court" / f"dherita{i}.asc")) for i in (1, 2)]
    return [
        bd.record(dt=1 / 40, **{f"setup{i}.{j}": column for j, column in enumerate(table.T)})
        for i, table in enumerate(tables, start=1)
    ]


def f16(data):
    found = io.loadmat(require(data / "f16" / "F16Data_FullMSine_Level1.mat"), simplify_cells=True)
    channels = {f"a{i}": row for i, row in enumerate(found["Acceleration"], start=1)}
    return bd.record(dt=1 / found["Fs"], force=found["Force"], **channels)


def four_storeys(data):
    found = io.loadmat(require(data / "modal" / "FourStoryStructure.mat"), simplify_cells=True)
    sensors = {f"a{i}": bd.Acceleration(f"f{i}") for i in range(1, 5)}
    priors = {f"k{i}": bd.LogNormal(10, 0.3) for i in range(1, 5)}
    model = bd.Model(bd.shear_frame(4, 12.060 / 386.088, list(priors)), None, sensors, priors)
    shape = dict(zip(sensors, found["test_mode"], strict=True))
    return model, bd.ModalData(found["test_frequency"], shape)


def footbridge_matrices(data):
    """Return the mass, the parts of the stiffness, and the measured rows."""
    found = io.loadmat(
        require(data / "modal" / "SteelPedestrianBridgeExp.mat"), simplify_cells=True
    )
    parts = {k[2:]: v for k, v in found.items() if k.startswith("K_") and k != "K_whole"}
    parts = {name: sparse.csr_array(matrix.astype(float)) for name, matrix in parts.items()}
    return sparse.csr_array(found["M0"]), parts, found["measDOFs"].astype(int) - 1


def footbridge(data):
    """Return the model and its modes. The members are known to 30 %, the supports far less well."""
    mass, parts, rows = footbridge_matrices(data)
    found = io.loadmat(require(data / "modal" / "ExpModeInfo_FEM.mat"), simplify_cells=True)
    sensors = {f"a{row}": bd.Acceleration(int(row)) for row in rows}
    priors = {name: bd.LogNormal(1, 1.0 if name[0] in "yz" else 0.3) for name in parts}
    frequency = np.sqrt(found["lambdaExp"]) / (2 * np.pi)
    shape, sds = (dict(zip(sensors, found[k], strict=True)) for k in ("psiExp_m", "std_psiExp"))
    frequency_sd = frequency * found["std_lambdaExp"] / found["lambdaExp"] / 2
    model = bd.Model.from_matrices(mass, None, parts, None, sensors, priors)
    return model, bd.ModalData(frequency, shape, None, frequency_sd, sds)


def pyoma(readings, rate, near, order=36, most=40):
    """Return pyOMA2's frequency, its sd, damping and its sd, each (modes,), by covariance SSI.

    It is told the frequencies and the order, which its users pick from a stabilisation diagram.
    """
    logging.disable(logging.WARNING)
    from pyoma2.algorithms import SSI
    from pyoma2.setup import SingleSetup

    setup = SingleSetup(readings, fs=rate)
    setup.add_algorithms(ssi := SSI(name="ssi", method="cov", br=30, ordmax=most, calc_unc=True))
    setup.run_all()
    result = ssi.result
    columns = (result.Fn_poles, result.Fn_poles_std, result.Xi_poles, result.Xi_poles_std)
    poles = np.array([np.real(column[:, order]) for column in columns])
    return nearest(np.unique(poles[:, np.isfinite(poles[0])].round(10), axis=1), near)


def nearest(found, wanted):
    """Match columns, whose first row is a frequency, to others within 2 %; NaN where none is."""
    gaps = np.abs(found[0][:, None] / wanted - 1)
    matched = np.full((len(found), len(wanted)), np.nan)
    for row, column in zip(*optimize.linear_sum_assignment(gaps.clip(max=0.02) ** 2), strict=True):
        if gaps[row, column] < 0.02:
            matched[:, column] = found[:, row]
    return matched
