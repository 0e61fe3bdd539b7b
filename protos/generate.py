"""Regenerate the Python code beside the .proto files, or with --check fail if it is stale."""

import argparse
import sys
import tempfile
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

from grpc_tools import protoc

ROOT = Path(__file__).parent
CONTRACT = "ddfc/v1/control.proto"
STORAGE = "ddfc/storage/v1/storage.proto"


def generate(out: Path) -> dict[Path, str]:
    """Return the text of every generated file, by the path where it belongs."""
    common = ["protoc", f"-I{ROOT}", f"-I{files('grpc_tools') / '_proto'}"]
    for arguments in (
        [f"--python_out={out}", f"--pyi_out={out}", CONTRACT, STORAGE],
        [f"--grpc_python_out={out}", CONTRACT],
    ):
        if protoc.main(common + arguments):
            sys.exit("protoc failed")
    return {ROOT / path.relative_to(out): path.read_text() for path in out.rglob("*.py*")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="change nothing; exit with 1 if stale")
    check = parser.parse_args().check
    pin = (ROOT / "requirements.txt").read_text().split()[-1]
    if pin != f"grpcio-tools=={version('grpcio-tools')}":
        sys.exit(f"Another generator would move the floors. Run `pip install --no-deps {pin}`.")
    with tempfile.TemporaryDirectory() as out:
        fresh = generate(Path(out))
    stale = [path for path, text in fresh.items() if not path.exists() or path.read_text() != text]
    if check and stale:
        sys.exit(f"Stale: {', '.join(path.name for path in stale)}. Run `python protos/generate.py`.")
    for path in stale:
        path.write_text(fresh[path])


if __name__ == "__main__":
    main()
