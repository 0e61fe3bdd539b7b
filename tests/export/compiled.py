"""An exported C file, compiled strictly and called from Python."""

import ctypes
import subprocess

import numpy as np

STRICT = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]


def _doubles(values):
    return None if values is None else (ctypes.c_double * len(values))(*values)


class Compiled:
    def __init__(self, source, folder, p):
        (folder / "policy.c").write_text(source, encoding="utf-8")
        subprocess.run([*STRICT, "-shared", "-fPIC", "policy.c", "-o", "policy.so"], cwd=folder, check=True)
        self._library, self._p = ctypes.CDLL(folder / "policy.so"), p
        self._controller = _doubles([np.nan] * 1000)  # room to spare, which init must not rely on
        self._library.ddfc_init(self._controller)

    def set_reference(self, x_ref, u_ref=None):
        return self._library.ddfc_set_reference(self._controller, _doubles(x_ref), _doubles(u_ref))

    def step(self, x, applied=None):
        u = _doubles([np.nan] * self._p)
        return self._library.ddfc_step(self._controller, _doubles(x), _doubles(applied), u), np.array(u)
