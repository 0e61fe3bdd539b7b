"""Print pip constraints that hold each of a user's dependencies at its floor in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path

TOOLS = {"test", "lint", "bench"}  # extras that no user installs


def pin(requirement: str) -> str:
    """`name[extra]>=1.2; marker` as `name==1.2`."""
    if not (found := re.match(r"([\w.-]+)[^;]*?>=\s*([\w.]+)", requirement)):
        sys.exit(f"pyproject.toml: {requirement!r} has no floor; write NAME>=VERSION")
    return f"{found[1]}=={found[2]}"


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = [listed for extra, listed in project["optional-dependencies"].items() if extra not in TOOLS]
    print(*(pin(item) for listed in [project["dependencies"], *extras] for item in listed), sep="\n")
