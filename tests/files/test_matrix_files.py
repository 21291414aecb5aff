"""The matrices that a model file names."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import bayesdyn as bd

K = np.array([[2000.0, -1000], [-1000, 1000]])
SYMMETRIC = "%%MatrixMarket matrix coordinate real symmetric\n"
GOOD = f"{SYMMETRIC}2 2 3\n1 1 2.0E+03\n2 1 -1.0E+03\n2 2 1.0E+03\n"


@pytest.fixture
def frequencies(tmp_path):
    def solve(stiffness, mass="1,0\n0,1\n", keys=""):
        for name, text in (("k", stiffness), ("m", mass)):
            (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        model = f'[matrices]\nM = {{ file = "m" }}\nK = {{ file = "k"{keys} }}\n'
        (tmp_path / "model.toml").write_text(model)
        return bd.modes(bd.read_model(tmp_path / "model.toml")).frequency

    return solve


def exact(stiffness, mass=None):
    return np.sqrt(linalg.eigvalsh(stiffness, mass)) / (2 * np.pi)


SAME_MATRIX = {
    "Fortran": f"{SYMMETRIC}2 2 3\n1 1 0.2D+04\n2 1 -0.1d4\n2 2 0.10000+004\n",
    "decimal commas": GOOD.replace(".", ","),
    "thousands": f"{SYMMETRIC}2 2 3\n1 1 2,000.0\n2 1 -1,000.0\n2 2 1,000.0\n",
    "upper triangle": GOOD.replace("2 1 ", "1 2 "),
    "both triangles": GOOD.replace("2 2 3", "2 2 4") + "1 2 -1000\n",
    "entries to be summed": f"{SYMMETRIC}2 2 4\n1 1 1500\n2 1 -1000\n2 2 1000\n1 1 500\n",
    "array": "%%MatrixMarket matrix array integer general\n2 2\n2000\n-1000\n-1000\n1000\n",
    "gzip": gzip.compress(GOOD.encode()),
    "Abaqus": "1,1, 1,1,  2.0e+03\n2,1, 1,1, -1.0e+03\n2,1, 2,1,  1.0e+03\n",
    "a table under a title": "Stiffness of frame 3\n\n2000\t-1000\n-1000\t1000\n",
    "pandas": pd.DataFrame(K).to_csv(),
    "pandas with no index": pd.DataFrame(K).to_csv(index=False),
    "pandas with names": pd.DataFrame(K, ["x1", "x2"], ["x1", "x2"]).to_csv(),
}


@pytest.mark.parametrize("name", SAME_MATRIX)
def test_the_way_of_saving_does_not_change_the_modes(frequencies, name):
    np.testing.assert_allclose(frequencies(SAME_MATRIX[name]), exact(K))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD.replace("2.0E+03", "2.0E+03x"), "line 3, '2.0E.03x' is not a finite number"),
        (GOOD.replace("2.0E+03", "2.0E+03 5"), "Line 3 has 4 cells"),
        (GOOD.replace("2 2 3", "2 2 4"), "promises 4 entries, but there are 3"),
        (GOOD.replace("2 1 ", "3 1 "), "line 4, 3 is not a whole number from 1 to 2"),
        (GOOD.replace("2 2 3", "2 2 4") + "1 2 -900\n", "not symmetric"),
        (GOOD.replace("real", "pattern"), "Export real numbers"),
        (GOOD.replace(SYMMETRIC, ""), "without its banner"),
        (GOOD[:-5], "cut short at line 5"),
        ("2000,-1000\n-1000,1000\n5,6\n", "3 rows of 2 numbers"),
        (SAME_MATRIX["Abaqus"].replace("1,", "about 1,", 1), "line 1, 'about 1'"),
        ("2,1,1\n1,2,1\n1,1,2\n", "a square table, or a list of entries"),
        ("2.000;-1.000\n-1.000;1.000\n", "decimal="),
    ],
)
def test_a_fault_or_a_doubt_is_named(frequencies, text, message):
    with pytest.raises(bd.ModelError, match=rf"(?s)model\.toml.*{message}"):
        frequencies(text)


def test_the_model_file_settles_the_decimal_mark(frequencies):
    found = frequencies("2.000;-1.000\n-1.000;1.000\n", keys=', decimal = ","')
    np.testing.assert_allclose(found, exact(K))


def test_abaqus_files_share_their_rows_and_lose_their_supports(frequencies):
    # Node 1 is fixed, and the mass file does not list node 5, which has no mass.
    stiffness = "1,1,1,1,1e36\n5,1,5,1,3000.\n7,1,5,1,-1000.\n7,1,7,1,1000.\n"
    found = frequencies(stiffness, "1,1,1,1,4.\n7,1,7,1,2.\n")
    np.testing.assert_allclose(found, exact([[1000 - 1000**2 / 3000]], [[2]]))
