"""PID controllers, given by their gains."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ddfc_engine.arrays import floats, positive_number
from ddfc_engine.errors import InputError
from ddfc_engine.response.systems import System

_SMALL_ERRORS = (-1e-6, 1e-6)


@dataclass(frozen=True)
class PID:
    """The gains of a PID controller in parallel form, for `Response.closed_loop`.

        u = (kp + ki / s + kd s / (1 + tf s)) (setpoint - y),     s = (1 - 1/z) / dt

    So the integral includes this round's error, and the derivative is a backward difference.

    Args:
        kp: The proportional gain. All three gains are negative if more input lowers the output.
        ki: The integral gain, kp / Ti in the standard form.
        kd: The derivative gain, kp * Td in the standard form.
        tf: The time constant of the derivative's filter, in the units of dt.
    """

    kp: float = 0.0
    ki: float = 0.0
    kd: float = 0.0
    tf: float = 0.0

    def __post_init__(self) -> None:
        for name in ("kp", "ki", "kd"):
            if (gain := floats(name, getattr(self, name))).size != 1:
                raise InputError(
                    name, "expected one number; for several loops, give a list with a PID for each"
                )
            object.__setattr__(self, name, gain.item())
        object.__setattr__(self, "tf", positive_number("tf", self.tf, allow_zero=True))


def listed_pids(controller: Any) -> list[Any]:
    """The PIDs that `controller` consists of, one per input. Empty if it is of another kind."""
    listed = list(controller) if isinstance(controller, list | tuple) else [controller]
    return listed if all(isinstance(one, PID | Mapping) or _is_simple_pid(one) for one in listed) else []


def pid_system(pids: list[Any], dt: float, outputs: int) -> System:
    """The discrete controller in which PID j sets input j from output j."""
    kp, ki, kd, tf = np.array([list(vars(_gains(one, dt)).values()) for one in pids]).T
    # The states are the sum of the earlier errors, and the filtered error of the round before.
    kept, slope, picked = tf / (tf + dt), kd / (tf + dt), np.eye(len(pids), outputs)
    A, B = np.diag(np.r_[np.ones_like(kept), kept]), np.r_[picked, (1 - kept)[:, None] * picked]
    D = (kp + ki * dt + slope)[:, None] * picked
    return System(A, B, np.c_[np.diag(ki * dt), -np.diag(slope)], D, 0 * D, dt)


def _is_simple_pid(controller: Any) -> bool:
    return all(hasattr(controller, name) for name in ("Kp", "Ki", "Kd"))


def _gains(controller: Any, dt: float) -> PID:
    if isinstance(controller, PID):
        return controller
    if not isinstance(controller, Mapping):
        return _simple_pid_gains(controller, dt)
    gains = {str(key).lower(): value for key, value in controller.items()}
    if len(gains) < len(controller) or not gains.keys() <= {field.name for field in fields(PID)}:
        raise InputError(
            "controller",
            f"expected gains named kp, ki, kd and tf, got {', '.join(map(str, controller))}; "
            "from the standard form, ki = kp / Ti and kd = kp * Td",
        )
    return PID(**gains)


def _simple_pid_gains(pid: Any, dt: float) -> PID:
    """Whether its terms act on the error or on the measurement matters only when the set point changes."""
    if (getattr(pid, "sample_time", None) or 0) > dt * (1 + 1e-9):
        raise InputError(
            "controller",
            f"the sample times disagree: the PID updates only every {pid.sample_time:g}, but dt is {dt:g}; "
            "set its sample_time to None, or use it as dt",
        )
    error_map = getattr(pid, "error_map", None)
    if error_map and not np.allclose([error_map(e) for e in _SMALL_ERRORS], _SMALL_ERRORS, 1e-3, 0):
        raise InputError(
            "controller",
            "its error_map changes even small errors; give the gains that are in effect as PID(kp, ki, kd)",
        )
    return PID(pid.Kp, pid.Ki, pid.Kd)
