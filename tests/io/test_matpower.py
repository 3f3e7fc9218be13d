"""The MATPOWER reader, on a network small enough to work out by hand."""

import numpy as np
import pytest
from scipy.io import savemat

from nisme_jax.errors import InputError
from nisme_jax.io.matpower import read_case

CASE = """function mpc = small
% Réseau; mpc.bus = [9];
mpc.bus = [
    1  3 0 0 0 0 1 1.1  0 345;  % slack
    20 1 0 0 0 0 1 1   -9 345
    7  2 0 0 0 0 1 ...
         1 0 345;
    8  4 0 0 0 0 1 1    0 345;
];
mpc.gen = [1, 0, 0, Inf, -Inf, 1, 100, 1; 7, 0, 0, 0, 0, 1, 100, 0];
mpc.branch = [
    1  20 0 0.5  0 0 0 0 0 0 1;
    20 1  0 0.25 0 0 0 0 0 0 1;
    20 7  0 0.1  0 0 0 0 2 0 1;
    1  7  0 0.1  0 0 0 0 0 0 0;
    7  8  0 0.1  0 0 0 0 0 0 1;
];
%{
mpc.gen = [20 0 0 0 0 1 100 1];
%}
mpc.gencost = [2 0 0 3 0.1 5 150];
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_case_gives_its_network(tmp_path, encoding):
    (tmp_path / "c.m").write_text(CASE, encoding, newline="\r\n")
    case = read_case(tmp_path / "c.m")
    assert (case.buses, case.generators, case.lines) == ((1, 20, 7), (1,), ((1, 20), (20, 7)))
    assert case.coupling == pytest.approx((6.6, 5))
    assert case.circuits[0] == pytest.approx((1 / 3, 2 / 3))
    assert case.angles == pytest.approx((0, -np.pi / 20, 0))


def test_a_case_in_ohms_is_made_per_unit(tmp_path):
    ending = """mpc.baseMVA = 100;
    Vbase = mpc.bus(1, BASE_KV) * 1e3;  % volts
    Sbase = mpc.baseMVA * 1e6;
    mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
    """
    (tmp_path / "c.m").write_text(CASE + ending, "utf-8")
    assert read_case(tmp_path / "c.m").coupling[1] == pytest.approx(5 * 345**2 / 100)


def test_a_mat_case(tmp_path):
    bus = [[number, 1, 0, 0, 0, 0, 1, 1, 0] for number in (1, 2)]
    mpc = {"bus": bus, "gen": [[2, *[1] * 7]], "branch": [[1, 2, 0, 0.5, *[0] * 6, 1]]}
    savemat(tmp_path / "c.mat", {"mpc": mpc})
    case = read_case(tmp_path / "c.mat")
    assert (case.generators, case.lines, case.coupling) == ((2,), ((1, 2),), (2,))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("20 7  0 0.1", "20 9  0 0.1", "branch, row 3: there is no bus 9"),
        ("0 0.25", "0 0", "branch, row 2.*reactance"),
        ("0 0.25", "0 1/4", "branch, row 2, column 4"),
        ("0 0.25", "0.25", "branch, row 2: it has 10 values"),
        ("8  4", "7  4", "bus, row 4"),
        ("mpc.branch", "mpc.lines", "no matrix mpc.branch"),
        ("mpc.bus(:, [PD, QD]) =", "mpc.branch(:, [BR_R BR_X]) =", "savecase"),
    ],
)
def test_a_bad_case_is_refused_with_its_place(tmp_path, old, new, message):
    (tmp_path / "c.m").write_text(CASE.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=f"c.m: .*{message}"):
        read_case(tmp_path / "c.m")


def flat(tmp_path, generation, suffix=".m"):
    """A chain of three buses. The last needs 50 MW, and the middle one has a generator."""
    bus = [
        [n, kind, load, 0, 0, 0, 1, 1, 0] for n, kind, load in ((1, 3, 0), (2, 2, 0), (3, 1, 50))
    ]
    branch = [[n, n + 1, 0, 0.5, *[0] * 6, 1] for n in (1, 2)]
    mpc = {"bus": bus, "gen": [[2, generation, *[1] * 6]], "branch": branch}
    if suffix == ".mat":
        savemat(tmp_path / "c.mat", {"mpc": mpc | {"baseMVA": 50}})
    else:
        tables = (f"mpc.{k} = [{';'.join(str(row)[1:-1] for row in mpc[k])}];" for k in mpc)
        (tmp_path / "c.m").write_text("\n".join(["mpc.baseMVA = 50;", *tables]))
    return np.array(read_case(tmp_path / f"c{suffix}").angles)


@pytest.mark.parametrize("suffix", [".m", ".mat"])
def test_flat_angles_become_those_that_carry_the_cases_power(tmp_path, suffix):
    assert 2 * np.sin(-np.diff(flat(tmp_path, 20, suffix))) == pytest.approx([0.6, 1])


def test_generation_is_scaled_where_the_reference_bus_cannot_balance_it(tmp_path):
    assert 2 * np.sin(-np.diff(flat(tmp_path, 900))) == pytest.approx([0, 1], abs=1e-9)
