"""Which reader a model file needs. Its contents decide before its name does."""

import re
from pathlib import Path

from ddfc_client.files import binary, matlab, matrix, structured
from ddfc_client.files.text import read_bytes, read_text
from ddfc_client.files.variables import Variables
from ddfc_engine import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_variables(paths: list[Path]) -> Variables:
    path = paths[0]
    if len(paths) > 1 or path.is_dir():
        return dict(matrix.read_matrix_files(paths))
    head, suffix = read_bytes(path, 520), path.suffix.lower()
    if head[512:] == _HDF5 or (head.startswith(_HDF5) and suffix == ".mat"):
        return binary.read_mat73(path)
    if head.startswith(b"MATLAB 5") or (suffix == ".mat" and 0 in head):
        return binary.read_mat(path)
    if head.startswith(b"PK") and suffix not in (".xlsx", ".ods", *matrix.SUFFIXES):
        return binary.read_npz(path)
    if head.startswith(b"\x93NUMPY"):
        raise InputError(str(path), "holds one array, and a model needs two; use np.savez(file, A=A, B=B)")
    if head.startswith(b"# Created by Octave"):
        raise InputError(str(path), "is in Octave's own text format; save it with save('-v7', ...)")
    text = read_text(path)
    if suffix == ".toml":
        return structured.flatten(structured.load_toml(path))
    if suffix == ".json" or text.lstrip().startswith("{"):
        return structured.flatten(structured.load_json(path))
    if suffix == ".m" or re.search(r"^\s*[\w.]+\s*=[\s.]*\[", text, re.MULTILINE):
        return matlab.parse_script(text)
    if suffix in matrix.SUFFIXES:
        return dict(matrix.read_matrix_files(paths))
    raise InputError(str(path), "is not a model that can be read; use MAT, NPZ, JSON, TOML, .m or CSV files")
