"""MATLAB matrix literals, alone or assigned in a script. The script is read, never run."""

import re
from collections.abc import Iterator

import numpy as np

from ddfc_client.files.text import parse_number, plain
from ddfc_client.files.variables import Unreadable, Value, Variables

_TOKEN = re.compile(
    r"""(?P<skip>^[ \t]*%\{[ \t]*$(?s:.*?)^[ \t]*%\}[ \t]*$|[%\#].*)
      | (?P<continued>\.\.\..*\n?)
      | (?<![\w\])}.'])'(?:[^'\n]|'')*' | "[^"\n]*"
      | [^][(){};,\n%\#.'"]+ | (?s:.)""",
    re.MULTILINE | re.VERBOSE,
)
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*(\(.*?\)\s*|[-+*/])?=(?!=)\s*(.*)", re.DOTALL)
_OUTPUTS = re.compile(r"\[([\w\s,.~]*)\]\s*=(?!=)")
_BLOCK = re.compile(r"(?:if|for|parfor|while|switch|try)\b")
_SHORTHAND = re.compile(r"(?:([^*\s]+)\s*\*\s*)?(?:eye\(\s*(\d{1,3})\s*\)|diag\(\s*(\[.*\])\s*\))", re.DOTALL)
_REMEDY = "scripts are not run, so write the numbers out, or run it in MATLAB and save a MAT file"


def parse_literal(text: str) -> np.ndarray:
    """A matrix such as "[1 1; 0 1]", a number, eye(n) or diag([...]). Raises ValueError with the cause."""
    statements = [statement for _, statement in _statements(text)]
    if len(statements) != 1:
        raise ValueError("expected one matrix, such as [1 1; 0 1]")
    text = statements[0]
    if shorthand := _SHORTHAND.fullmatch(text):
        factor, size, diagonal = shorthand.groups()
        entries = np.ones(int(size)) if size else parse_literal(diagonal)
        if entries.size == max(entries.shape):
            return _entry(factor or "1") * np.diag(entries.ravel())
    if not text.startswith("["):
        return np.array(_entry(text))
    if not (literal := re.fullmatch(r"\[([^][]*)\]\s*(\.?')?", text)):
        raise ValueError("expected numbers in one pair of brackets, such as [1 1; 0 1]")
    lines = re.split(r"[;\n]", literal[1])
    if re.search(r",\s*,", literal[1]):
        raise ValueError("an entry is missing between two commas")
    rows = [[_entry(word) for word in words] for line in lines if (words := line.replace(",", " ").split())]
    for i, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise ValueError(f"row {i + 1} has {len(row)} entries, but row 1 has {len(rows[0])}")
    matrix = np.array(rows, ndmin=2)
    return matrix.T if literal[2] else matrix


def _entry(word: str) -> float:
    if word.lower().lstrip("+-") in ("inf", "nan"):
        return float(word)
    # MATLAB allows "1.e3", and has no thousands separators.
    value = None if re.search("[ ',]", word) else parse_number(re.sub(r"(?<=\d)\.(?=[eEdD])", "", word))
    if value is None:
        raise ValueError(f"{word[:40]!r} is not a number")
    return value


def parse_script(text: str) -> Variables:
    """The last value that the script gives each name, where that is a plain literal."""
    variables: Variables = {}
    depth = 0
    for line, statement in _statements(text):
        if _BLOCK.match(statement):
            depth += 1
        elif re.fullmatch(r"end(?:if|for|while|switch)?", statement):
            depth = max(depth - 1, 0)
        elif outputs := _OUTPUTS.match(statement):
            for name in re.findall(r"[\w.]+", outputs[1]):
                variables[name] = Unreadable(f"is computed on line {line}; {_REMEDY}")
        elif assignment := _ASSIGNMENT.fullmatch(statement):
            name, part, source = assignment.groups()
            changed = Unreadable(f"is changed by code on line {line}; {_REMEDY}")
            variables[name] = changed if part or depth else _value(source, line)
    return variables


def _value(source: str, line: int) -> Value:
    if quoted := re.fullmatch(r"'([^']*)'|\"([^\"]*)\"", source):
        return quoted[1] or quoted[2] or ""
    try:
        return parse_literal(source)
    except ValueError as error:
        return Unreadable(f"cannot be read on line {line}: {error}; {_REMEDY}")


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement with its first line, without comments and continuation marks."""
    parts: list[str] = []
    depth, line, first = 0, 1, 1
    for token in _TOKEN.finditer(plain(f"%\n{text}")[2:] + "\n"):
        word = token[0]
        if not parts:
            first = line
        line += word.count("\n")
        depth = max(depth + (word in ("[", "(", "{")) - (word in ("]", ")", "}")), 0)
        if depth == 0 and word in (";", ",", "\n"):
            if statement := "".join(parts).strip():
                yield first, statement
            parts = []
        elif not token["skip"]:
            parts.append(" " if token["continued"] else word)
    if statement := "".join(parts).strip():  # a bracket was left open
        yield first, statement
