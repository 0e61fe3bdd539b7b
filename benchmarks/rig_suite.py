"""Simulators that others wrote, as plants, each with the somewhat wrong model that its user would have.

States and inputs are deviations from the operating point.
"""

import contextlib
import importlib
import io
import random
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ddfc_engine import Dynamics, Quadratic, Spec, lqr


@dataclass(frozen=True)
class Rig:
    start: Callable  # () -> (first state, step), where step(u, round) -> next state
    model: Dynamics
    Q: np.ndarray
    R: np.ndarray
    bounds: tuple
    rounds: int
    reference: Callable | None = None  # round -> (x_ref, u_ref)
    delay: int = 0  # rounds that the controller is not told of
    noise: float = 0.0  # of each state's standard deviation under K alone

    def spec(self, **options):
        return Spec(self.model, cost=Quadratic(self.Q, self.R), bounds=self.bounds, **options)


def play(rig, control, noise=0.0, since=0):
    """The true cost of control(x, x_ref, u_ref) -> u from round `since`, infinite after a crash; and x."""
    (x, step), rng, rest = rig.start(), np.random.default_rng(0), np.zeros(len(rig.R))
    queue, cost, states = [rest] * rig.delay, 0.0, []
    for t in range(rig.rounds):
        x_ref, u_ref = rig.reference(t) if rig.reference else (0 * x, rest)
        queue.append(np.clip(control(x + noise * rng.normal(size=len(x)), x_ref, u_ref), *rig.bounds))
        u = queue.pop(0)
        if t >= since:
            cost += (x - x_ref) @ rig.Q @ (x - x_ref) + (u - u_ref) @ rig.R @ (u - u_ref)
        states.append(x := step(u, t))
        if not np.isfinite(x).all():
            return np.inf, np.array(states)
    return cost, np.array(states)


def yardstick(rig, since=0):
    """The function from a control law to its cost over that of K alone, with the reference fed forward."""
    K = lqr(rig.model.A, rig.model.B, rig.Q, rig.R)

    def alone(x, x_ref, u_ref):
        return u_ref - K @ (x - x_ref)

    noise = rig.noise * play(rig, alone)[1].std(axis=0) if rig.noise else 0.0
    baseline = play(rig, alone, noise, since)[0]
    return lambda control: play(rig, control, noise, since)[0] / baseline


def quadrotor(wind=1.0, phase=0.0, lag=0.005, circle=False, vehicle="hummingbird", **options):
    """rotorpy at 100 Hz for 20 s.

    The model has no drag or motor lag, 3% too little mass and 15% too much inertia.
    """
    from rotorpy.vehicles.multirotor import Multirotor

    true, g, dt = importlib.import_module(f"rotorpy.vehicles.{vehicle}_params").quad_params, 9.81, 0.01
    mass, inertia = 0.97 * true["mass"], 1.15 * np.array([true["Ixx"], true["Iyy"], true["Izz"]])
    hover = mass * g / 4

    def reference(t):
        turn = np.exp(1.257j * t * dt)  # a radius of 1 m, in 5 s
        p, v, a, j = (np.array([d.real, d.imag, 0]) for d in (turn - 1, *(1.257j ** np.arange(1, 4) * turn)))
        return np.r_[p, v, -a[1] / g, a[0] / g, 0, -j[1] / g, j[0] / g, 0], np.zeros(4)

    def start():
        one_step = {"method": "RK23", "first_step": dt, "rtol": 1.0, "atol": 1.0}
        craft = Multirotor(
            {**true, "tau_m": lag}, control_abstraction="cmd_motor_thrusts", integrator_kwargs=one_step
        )
        x = reference(0)[0] if circle else np.zeros(12)
        state = {"x": x[:3], "v": x[3:6], "q": Rotation.from_rotvec(x[6:9]).as_quat(), "w": x[9:]}
        state["rotor_speeds"] = np.full(4, np.sqrt(true["mass"] * g / 4 / craft.k_eta))

        def step(u, t):
            nonlocal state
            state["wind"] = (
                wind * np.array([3, 2, 1]) * np.sin(2 * np.pi * np.array([0.3, 0.5, 0.2]) * (t * dt + phase))
            )
            state = craft.step(state, {"cmd_motor_thrusts": hover + u}, dt)
            x = np.r_[state["x"], state["v"], Rotation.from_quat(state["q"]).as_rotvec(), state["w"]]
            return x if abs(x[6:8]).max() < 1.5 else np.full(12, np.inf)  # it has flipped

        return x, step

    A, B = np.zeros((12, 12)), np.zeros((12, 4))
    A[:3, 3:6] = A[6:9, 9:] = np.eye(3)
    A[3, 7], A[4, 6] = g, -g
    B[[5, 9, 10, 11]] = Multirotor(true).f_to_TM / np.r_[mass, inertia][:, None]
    Q, R = np.diag([100.0] * 3 + [4.0] * 3 + [1.0, 1.0, 4.0] + [0.1] * 3), 14 / hover**2 * np.eye(4)
    model, bounds = Dynamics.continuous(A, B, dt), (-hover, 3.3 * hover)
    return Rig(start, model, Q, R, bounds, 2000, reference if circle else None, **options)


def heater(set_point=None, **options):
    """TCLab every 5 s for 6 h: heater 1 holds T1 while heater 2 swings. The model is 15 to 20% off."""
    from tclab import TCLabModel

    def start():
        random.seed(0)
        with contextlib.redirect_stdout(io.StringIO()):
            lab = TCLabModel(synced=False)
        lab.tlast = 0.0
        lab.Q1(40), lab.Q2(50), lab.update(2000.0)
        rest = np.array([lab._H1, lab._H2, lab._T1, lab._T2])

        def step(u, t):
            lab.Q1(40 + u[0]), lab.Q2(50 + 45 * np.sin(2 * np.pi * t / 360)), lab.update(2005.0 + 5 * t)
            return np.array([lab._H1, lab._H2, lab._T1, lab._T2]) - rest

        return np.zeros(4), step

    loss, lag = 1 / 17 + 0.008, 1 / 120
    A = np.array([[-loss, 0.008, 0, 0], [0.008, -loss, 0, 0], [lag, 0, -lag, 0], [0, lag, 0, -lag]])
    B = np.array([0.85 * 200 / 5720, 0, 0, 0])
    steady = np.r_[np.linalg.solve(-A, B), 1]

    def reference(t):
        return np.split(steady / steady[2] * set_point(t), [4])

    model, Q, R = Dynamics.continuous(A, B, 5), np.diag([0, 0, 1.0, 0]), 0.003 * np.eye(1)
    return Rig(start, model, Q, R, (-40, 60), 4320, reference if set_point else None, **options)


def tuned_on():
    return {
        **{f"hover, wind phase {phase}": quadrotor(phase=phase) for phase in range(4)},
        "hover, 20 ms motor lag": quadrotor(lag=0.02),
        "hover, that lag and 1% noise": quadrotor(lag=0.02, noise=0.01),
        "hover, that lag and 1 round of delay": quadrotor(lag=0.02, delay=1),
        "hover, that lag and 3 rounds of delay": quadrotor(lag=0.02, delay=3),
        "circle": quadrotor(wind=0, lag=0.02, circle=True),
        "heater": heater(),
        "heater, steps": heater(lambda t: (0, 5, -5, 8, 2, -3)[t // 360 % 6]),
        "heater, moving": heater(lambda t: 6 * np.sin(2 * np.pi * t / 300)),
    }


def pendulum(**options):
    """Gymnasium's pendulum, upright under a load of up to 60% of its motor. The model's input is 20% weak."""
    import gymnasium

    def start():
        env = gymnasium.make("Pendulum-v1").unwrapped
        env.reset(seed=0)
        env.state, env.max_torque = np.zeros(2), np.inf

        def step(u, t):
            env.step(u + 0.8 * np.sin(0.11 * t) + 0.4 * np.sin(0.37 * t))
            return env.state.copy() if abs(env.state[0]) < 1.5 else np.full(2, np.inf)

        return np.zeros(2), step

    model = Dynamics.continuous([[0, 1], [15, 0]], [0, 0.8 * 3], 0.05)
    return Rig(start, model, np.diag([100.0, 1]), 0.1 * np.eye(1), (-2, 2), 3000, **options)


def _mujoco(name, joints, rest, push, wrong, Q, R, **options):
    """The first `joints` of a MuJoCo model about `rest`, under push(seconds). B is off by `wrong`."""
    import gymnasium
    import mujoco

    env = gymnasium.make(name).unwrapped

    def advance(data, x, u, force):
        data.qpos[:joints], data.qvel[:joints] = np.split(rest + x, 2)
        data.ctrl[:], data.qfrc_applied[:joints] = u, force
        mujoco.mj_step(env.model, data, nstep=env.frame_skip)
        return np.r_[data.qpos[:joints], data.qvel[:joints]] - rest

    def start():
        data, x = mujoco.MjData(env.model), np.zeros(2 * joints)

        def step(u, t):
            x[:] = advance(data, x, u, push(t * env.dt))
            return x.copy() if abs(x[:joints]).max() < 1.5 else np.full(len(x), np.inf)

        return x.copy(), step

    def after(z):
        return advance(mujoco.MjData(env.model), z[: 2 * joints], z[2 * joints :], 0)

    slopes = np.transpose([after(nudge) - after(-nudge) for nudge in 1e-5 * np.eye(len(Q) + len(R))]) / 2e-5
    model = Dynamics(slopes[:, : 2 * joints], wrong * slopes[:, 2 * joints :])
    return Rig(start, model, Q, R, (-1, 1), 3000, **options)


def double_pendulum(**options):
    """MuJoCo's double pendulum on a cart that is pushed to and fro. The model's motor is 15% weak."""

    def push(seconds):
        return np.array([30 * np.sin(1.9 * seconds) + 15 * np.sin(4.3 * seconds), 0, 0])

    Q = np.diag([10.0, 10, 10, 0.1, 0.1, 0.1])
    return _mujoco("InvertedDoublePendulum-v5", 3, np.zeros(6), push, 0.85, Q, np.eye(1), **options)


def arm(**options):
    """MuJoCo's two-link arm sweeps a radian under a load. The model's motors are 25% strong."""

    def push(seconds):
        return 20 * np.array([1 + np.sin(3 * seconds), np.sin(5 * seconds)])

    def reference(t):
        rates = np.array([1.3, 2.1])
        return 0.5 * np.r_[np.sin(rates * 0.02 * t), rates * np.cos(rates * 0.02 * t)], np.zeros(2)

    Q, rest = np.diag([100.0, 100, 0.1, 0.1]), np.array([0, 1.0, 0, 0])
    return _mujoco("Reacher-v5", 2, rest, push, 1.25, Q, np.eye(2), reference=reference, **options)


def held_out():
    """No constant of ddfc was chosen on these."""
    return {
        "pendulum": pendulum(),
        "pendulum, 1 round of delay and 3% noise": pendulum(delay=1, noise=0.03),
        "double pendulum": double_pendulum(),
        "double pendulum, 1% noise": double_pendulum(noise=0.01),
        "arm": arm(),
        "arm, 1 round of delay and 1% noise": arm(delay=1, noise=0.01),
        "a 30 g quadrotor in a light wind": quadrotor(wind=0.3, lag=0.02, vehicle="crazyflie"),
    }
