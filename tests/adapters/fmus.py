"""Builds FMUs with pythonfmu."""

import subprocess
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"


def build_fmu(folder: Path, source: Path = EXAMPLES / "fmu" / "suspension.py") -> Path:
    command = [sys.executable, "-m", "pythonfmu", "build", "-f", source, "-d", folder]
    subprocess.run(command, check=True, capture_output=True)
    return next(folder.glob("*.fmu"))
