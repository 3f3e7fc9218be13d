"""The plants on which the default rule is developed."""

from types import ModuleType
from typing import Any

from benchmarks.battery.plant import Params, Plant


def _tank(xp: ModuleType, x: Any, u: Any, p: Params) -> list[Any]:
    """The quadruple tank in its minimum-phase setting; centimetres, volts and seconds."""
    speed = xp.sqrt(2 * 981 * xp.maximum(x, 1e-3))
    out1, out2, out3, out4 = (p[f"outlet{i + 1}"] * speed[i] for i in range(4))
    flow1, flow2 = p["pump1"] * u[0], p["pump2"] * u[1]
    return [
        (0.7 * flow1 + out3 - out1) / 28,
        (0.6 * flow2 + out4 - out2) / 32,
        (0.4 * flow2 - out3) / 28,
        (0.3 * flow1 - out4) / 32,
    ]


TANK = Plant(
    name="tank",
    dynamics=_tank,
    measurement=lambda x: x,
    control=lambda y, r: [3 + 0.4 * (12.3 + r[0] - y[0]), 3 + 0.4 * (12.8 + r[1] - y[1])],
    params={
        "outlet1": 0.071,
        "outlet2": 0.057,
        "outlet3": 0.071,
        "outlet4": 0.057,
        "pump1": 3.33,
        "pump2": 3.35,
    },
    states={"level1": (2, 20), "level2": (2, 20), "level3": (0.1, 20), "level4": (0.1, 20)},
    inputs={"pump1": (1.5, 4.5), "pump2": (1.5, 4.5)},
    sensors={"h1": 0.06, "h2": 0.06, "h3": 0.03, "h4": 0.03},
    process_sd=[0.006, 0.006, 0.004, 0.004],
    start=[12.3, 12.8, 1.63, 1.41],
    start_sd=[0.05, 0.05, 0.03, 0.03],
    dt=2.0,
)


def _reactor(xp: ModuleType, x: Any, u: Any, p: Params) -> list[Any]:
    """An exothermic stirred reactor with a jacket, on its cold branch; mol/l, kelvin and seconds.

    The input is how far the coolant is below 305 K. The parameters are rates per minute.
    """
    concentration, temperature, jacket = x
    reaction = p["reaction"] * concentration * xp.exp(25 - 8750 / temperature)
    exchange = p["exchange"] * (jacket - temperature)
    return [
        (p["dilution"] * (1 - concentration) - reaction) / 60,
        (p["dilution"] * (350 - temperature) + p["heat"] * reaction + exchange) / 60,
        (p["cooling"] * (305 - u[0] - jacket) - 0.5 * exchange) / 60,
    ]


REACTOR = Plant(
    name="reactor",
    dynamics=_reactor,
    measurement=lambda x: [x[1], x[1], x[2], x[0]],
    control=lambda y, r: [21 + 0.8 * (y[0] - 312.7 - 4.5 * r[0])],
    params={"dilution": 1.0, "reaction": 1.0, "heat": 209.0, "exchange": 2.09, "cooling": 4.0},
    states={"concentration": (0.7, 1), "temperature": (295, 330), "jacket": (270, 310)},
    inputs={"coolant": (13, 30)},
    sensors={"temp": 0.1, "temp2": 0.2, "jacket_temp": 0.15, "conc": 0.001},
    process_sd=[1e-4, 0.012, 0.02],
    start=[0.951, 312.7, 290.0],
    start_sd=[0.001, 0.1, 0.1],
    dt=3.0,
    periods={"conc": 4},
)


def _servo(xp: ModuleType, x: Any, u: Any, p: Params) -> list[Any]:
    """A DC motor under position control; SI units."""
    _, speed, current = x
    return [
        speed,
        (p["torque"] * current - p["friction"] * speed) / p["inertia"],
        (u[0] - p["resistance"] * current - p["torque"] * speed) / p["inductance"],
    ]


SERVO = Plant(
    name="servo",
    dynamics=_servo,
    measurement=lambda x: [x[0], x[0], x[1], x[2]],
    control=lambda y, r: [3 * (0.6 * r[0] - (y[0] + y[1]) / 2) - 0.3 * y[2]],
    params={"torque": 0.5, "friction": 0.1, "inertia": 0.05, "resistance": 2.0, "inductance": 0.2},
    states={"angle": (-10, 10), "speed": (-20, 20), "current": (-6, 6)},
    inputs={"voltage": (-6, 6)},
    sensors={"encoder": 0.03, "resolver": 0.05, "tacho": 0.06, "ammeter": 0.025},
    process_sd=[0.003, 0.08, 0.05],
    start=[0, 0, 0],
    start_sd=[0.03, 0.05, 0.02],
    dt=0.02,
    linear=True,
)


def _rooms(xp: ModuleType, x: Any, u: Any, p: Params) -> list[Any]:
    """Three rooms in a row on one unmeasured slab; kelvin above outdoors, and kilowatts."""
    west, hall, east, slab = x
    door1, door2 = p["door1"] * (west - hall), p["door2"] * (east - hall)
    floor = [p["floor"] * (room - slab) for room in (west, hall, east)]
    return [
        west + p["heater1"] * u[0] - p["wall"] * west - door1 - floor[0],
        hall - 0.5 * p["wall"] * hall + door1 + door2 - floor[1],
        east + p["heater2"] * u[1] - p["wall"] * east - door2 - floor[2],
        slab + 0.2 * sum(floor),
    ]


ROOMS = Plant(
    name="rooms",
    dynamics=_rooms,
    measurement=lambda x: x[:3],
    control=lambda y, r: [2 + 0.4 * (12.8 + 2 * r[0] - y[0]), 2 + 0.4 * (12.1 + 2 * r[1] - y[2])],
    params={
        "heater1": 0.2,
        "heater2": 0.18,
        "wall": 0.025,
        "door1": 0.04,
        "door2": 0.03,
        "floor": 0.015,
    },
    states={"west": (0, 25), "hall": (0, 25), "east": (0, 25), "slab": (0, 25)},
    inputs={"heater1": (0, 4), "heater2": (0, 4)},
    sensors={"t_west": 0.1, "t_hall": 0.07, "t_east": 0.1},
    process_sd=[0.02, 0.015, 0.02, 0.005],
    start=[12.8, 10.8, 12.1, 11.9],
    start_sd=[0.1, 0.1, 0.1, 0.2],
    dt=60.0,
    time="discrete",
    linear=True,
)

DEVELOPMENT = (TANK, REACTOR, SERVO, ROOMS)
