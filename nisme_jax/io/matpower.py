"""A power network from a MATPOWER case. A .m file is parsed, never run."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nisme_jax.errors import InputError
from nisme_jax.io.traces.decode import find_encoding, read_lines
from nisme_jax.io.traces.matlab import load_mat
from nisme_jax.io.traces.sources import first_bytes
from nisme_jax.io.traces.table import check_loadable, naming, shown
from nisme_jax.plants.powerflow import operating_angles

# The columns that are used, counted from 0, in MATPOWER's case format.
_COLUMNS = {
    "bus": (0, 1, 7, 8),  # number, type, voltage, angle
    "gen": (0, 7),  # bus, status
    "branch": (0, 1, 3, 8, 10),  # from, to, reactance, tap ratio, status
}
_REFERENCE, _ISOLATED = 3, 4
_DEMAND, _SHUNT, _GENERATION = 2, 4, 1  # columns of mpc.bus, mpc.bus and mpc.gen, in MW
# MATPOWER's distribution cases list ohms, and end with these lines to make them per unit.
_FROM_OHMS = re.compile(
    r"\s*".join(
        map(
            re.escape,
            "Vbase=mpc.bus(1,BASE_KV)*1e3;Sbase=mpc.baseMVA*1e6;"
            "mpc.branch(:,[BR_RBR_X])=mpc.branch(:,[BR_RBR_X])/(Vbase^2/Sbase);",
        )
    )
)
_FROM_KILOWATTS = re.compile(r"mpc\.bus\(:,\s*\[PD,?\s*QD\]\)\s*/\s*1e3\s*;")
_USUAL_BASE = 100.0  # MVA
_USED = r"BUS_I|BUS_TYPE|VM|VA|GEN_BUS|GEN_STATUS|F_BUS|T_BUS|BR_X|TAP|BR_STATUS"


@dataclass(frozen=True)
class Case:
    """What the swing equations need of a network.

    Attributes:
        buses: the file's bus numbers, without isolated buses.
        generators: the buses that have a generator in service.
        lines: pairs of buses with a branch in service; parallel branches are one line.
        coupling: for each line, the sum of `V_i V_j / (x tap)` over its branches, per unit.
        circuits: for each line, each branch's share of that.
        angles: each bus's voltage angle, in radians. If the file's are all equal, they are those
            at which the lines carry its generation and demand.
    """

    buses: tuple[int, ...]
    generators: tuple[int, ...]
    lines: tuple[tuple[int, int], ...]
    coupling: tuple[float, ...]
    circuits: tuple[tuple[float, ...], ...]
    angles: tuple[float, ...]


def read_case(path: str | Path) -> Case:
    """Read a .m or .mat case."""
    path = Path(path)
    with naming(path):
        first_bytes(path)
        matrices = _outermost(load_mat(path)) if path.suffix.lower() == ".mat" else _parse(path)
        case = _network(*(_used_columns(name, matrices.get(name)) for name in _COLUMNS))
        return case if np.ptp(case.angles) else _solved(case, matrices)


def _outermost(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """By each field's own name. A solved case has copies further in, under `order`."""
    names = sorted(arrays, key=lambda name: name.count("."), reverse=True)
    found = {name.rpartition(".")[2]: name for name in names}
    if (
        "bus" in found
        and sum(n.endswith(".bus") and n.count(".") == found["bus"].count(".") for n in names) > 1
    ):
        raise InputError("it holds several cases. Save one to a file.")
    return {field: arrays[name] for field, name in found.items()}


def _parse(path: Path) -> dict[str, np.ndarray]:
    check_loadable(path.stat().st_size)
    text = "".join(read_lines(path, find_encoding(path)))
    text = re.sub(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", "", text)
    text = re.sub(r"\.\.\..*\n", " ", re.sub(r"[%#].*", "", text))
    text, in_ohms = _FROM_OHMS.subn("", text)
    start = r"(?m)(?:^|;)[ \t]*(?:\w+\.)?(bus|gen|branch)"
    for change in re.finditer(start + r"[ \t]*\(([^=\n]*)\)[ \t]*=", text):
        columns = change[2].partition(",")[2]
        if re.search(rf"\b(?:{_USED}|\d+)\b|:", columns) or not columns:
            raise InputError(
                f"code changes the network after it is listed ({shown(change[0].strip())}), and "
                "no code is run here. Load the case in MATPOWER and write it out with savecase."
            )
    matrices = {}
    for name, body, after in re.findall(start + r"\s*=\s*\[([^\]]*)\][ \t]*([^;\n]*)", text):
        rows = [row for line in re.split(r"[;\n]", body) if (row := line.replace(",", " ").split())]
        if after.strip():
            raise InputError(f"mpc.{name} is followed by code. Write the case out with savecase.")
        values = []
        for number, row in enumerate(rows, 1):
            if len(row) != len(rows[0]):
                raise InputError(
                    f"mpc.{name}, row {number}: it has {len(row)} values and the first row has "
                    f"{len(rows[0])}. Make them equal."
                )
            values.append([_number(cell) for cell in row])
        matrices[name] = np.array(values)
    if power := re.search(r"baseMVA\s*=([^;\n]*)", text):
        matrices["baseMVA"] = np.array(_number(power[1]))
    if _FROM_KILOWATTS.search(text) and matrices.get("bus", np.zeros(0)).ndim == 2:
        matrices["bus"][:, _DEMAND : _DEMAND + 1] /= 1e3
    if in_ohms:
        try:
            base = matrices["bus"][0, 9].item() ** 2 / _number(power[1] if power else "")
            matrices["branch"][:, 3] *= (1 / base) ** in_ohms
        except (LookupError, ArithmeticError):
            raise InputError("it lists ohms. Give mpc.baseMVA and the first bus's kV.") from None
    return matrices


def _number(cell: str) -> float:
    """NaN for an expression, which matters only in a column that is used."""
    try:
        return float(cell)
    except ValueError:
        return np.nan


def _used_columns(name: str, matrix: np.ndarray | None) -> np.ndarray:
    columns = _COLUMNS[name]
    if matrix is None or matrix.dtype.kind not in "fiu" or matrix.ndim > 2:
        raise InputError(f"it has no matrix mpc.{name}. Give a whole MATPOWER case.")
    matrix = np.atleast_2d(matrix).astype(float)
    if matrix.shape[1] <= columns[-1]:
        raise InputError(
            f"mpc.{name} has {matrix.shape[1]} columns. Give at least {columns[-1] + 1}."
        )
    for row, column in np.argwhere(~np.isfinite(matrix[:, columns]))[:1]:
        raise InputError(
            f"mpc.{name}, row {row + 1}, column {columns[column] + 1}: give a plain, finite number."
        )
    return matrix[:, columns]


def _network(bus: np.ndarray, gen: np.ndarray, branch: np.ndarray) -> Case:
    listed: set[float] = set()
    for row, (number, _, size, _) in enumerate(bus, 1):
        if number in listed or number % 1 or size < 0:
            raise InputError(
                f"mpc.bus, row {row}: give each bus a whole number of its own and a voltage that "
                "is not negative."
            )
        listed.add(number)
    for name, ends in (("gen", gen[:, :1]), ("branch", branch[:, :2])):
        for row, column in np.argwhere(~np.isin(ends, bus[:, 0]))[:1]:
            raise InputError(
                f"mpc.{name}, row {row + 1}: there is no bus {ends[row, column]:g}. "
                "Correct the number, or add the bus."
            )
    live = bus[bus[:, 1] != _ISOLATED]
    voltage = {int(number): size or 1.0 for number, _, size, _ in live.tolist()}
    branches: dict[tuple[int, int], list[float]] = {}
    for row, (start, end, reactance, tap, status) in enumerate(branch.tolist(), 1):
        i, j = int(start), int(end)
        if status <= 0 or i not in voltage or j not in voltage:
            continue
        if not reactance or i == j:
            raise InputError(
                f"mpc.branch, row {row}: give the branch two different buses and a reactance "
                "other than 0, or take it out of service."
            )
        line = (j, i) if (j, i) in branches else (i, j)
        branches.setdefault(line, []).append(voltage[i] * voltage[j] / reactance / (tap or 1))
    if not branches:
        raise InputError("no branch is in service. Set the status of at least one to 1.")
    running = set(gen[gen[:, 1] > 0, 0])
    return Case(
        buses=tuple(voltage),
        generators=tuple(number for number in voltage if number in running),
        lines=tuple(branches),
        coupling=tuple(map(sum, branches.values())),
        circuits=tuple(tuple(t / (sum(own) or 1) for t in own) for own in branches.values()),
        angles=tuple(np.radians(live[:, 3]).tolist()),
    )


def _solved(case: Case, matrices: dict[str, np.ndarray]) -> Case:
    """`case` at the power flow of its injections; as it is if there is none."""
    bus, gen = (np.atleast_2d(matrices[name]).astype(float) for name in ("bus", "gen"))
    bus, place = bus[bus[:, 1] != _ISOLATED], {number: i for i, number in enumerate(case.buses)}
    gen = gen[(gen[:, _COLUMNS["gen"][1]] > 0) & np.isin(gen[:, 0], case.buses)]
    at = np.array([place[number] for number in gen[:, 0]], int)
    base = float(np.ravel(matrices.get("baseMVA", _USUAL_BASE))[0])
    generation = np.bincount(at, gen[:, _GENERATION], len(bus))
    demand = bus[:, _DEMAND] + bus[:, _SHUNT]
    if not (base > 0 and np.isfinite(generation + demand).all()):
        return case
    ends = np.array([[place[number] for number in line] for line in case.lines])
    powers = generation / base, demand / base
    angles = operating_angles(ends, np.array(case.coupling), *powers, bus[:, 1] == _REFERENCE)
    return case if angles is None else replace(case, angles=tuple((angles + case.angles).tolist()))
