"""Follows a script's statements, keeping what it can work out and the reason for what it cannot."""

import contextlib
import fnmatch
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ddfc_client.files.matlab import symbolic, toolbox
from ddfc_client.files.matlab.assignment import DELETE, assigned
from ddfc_client.files.matlab.expressions import BUILT_IN, MISUSE, Evaluator, Node, dotted, names_in
from ddfc_client.files.matlab.folder import Folder
from ddfc_client.files.matlab.limits import MOST_CALLS, MOST_NESTING, Exhausted
from ddfc_client.files.matlab.syntax import Statement, parse
from ddfc_client.files.matlab.systems import System
from ddfc_client.files.matlab.values import (
    Cell,
    Handle,
    NotKnown,
    Unknown,
    Value,
    is_true,
    matrix,
    numbers,
    real,
    text,
    with_field,
)
from ddfc_client.files.matlab.workspace import Origin, Workspace

_TAKE_POLYNOMIALS = {"step", "impulse", "bode", "rlocus", "nyquist", "nichols", "margin", "lsim", "printsys"}
_FILTER_DESIGNS = {"kalman", "kalmd", "lqe", "dlqe"}
_HARMLESS = {
    "clc",
    "clf",
    "cla",
    "close",
    "figure",
    "grid",
    "hold",
    "legend",
    "pause",
    "drawnow",
    "tic",
    "toc",
}
_HARMLESS |= {"format", "shg", "sgrid", "zgrid", "box", "axis", "warning", "beep", "home", "who", "whos"}


class _Jump(Exception):
    """break, continue or return."""


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield


def run_script(path: Path) -> list[Workspace]:
    """The workspace before each `clear`, and at the end."""
    interpreter = _Interpreter(path.parent)
    with _quietly():
        interpreter.run_file(path)
    return [*interpreter.cleared, interpreter.evaluator.workspace]


def parse_literal(source: str) -> np.ndarray:
    """An expression such as "[1 1; 0 1]", "pi/4" or "2*eye(3)". Raises ValueError with the cause."""
    with contextlib.suppress(ValueError):
        return np.array(float(source.replace("_", "?")))
    statements = parse(source)
    if len(statements) != 1 or statements[0].kind != "code" or statements[0].assigns:
        raise ValueError("expected one matrix, such as [1 1; 0 1]")
    if statements[0].problem:
        raise ValueError(f"{statements[0].problem}; expected a matrix such as [1 1; 0 1]")
    evaluator = Evaluator()
    evaluator.budget.open(statements[0].size)
    try:
        with _quietly():
            value = real(evaluator.value(statements[0].tree))
    except (NotKnown, Exhausted, *MISUSE) as error:
        raise ValueError(_cause(error)) from None
    return value.reshape(()) if value.size == 1 and "[" not in source else value


def _cause(error: Exception) -> str:
    if isinstance(error, Exhausted | RecursionError):
        return "it takes more work than is allowed"
    return error.cause if isinstance(error, NotKnown) else f"the arithmetic fails ({str(error).lower()[:80]})"


class _Interpreter:
    def __init__(self, folder: Path) -> None:
        self.evaluator = Evaluator(self._outside)
        self.cleared: list[Workspace] = []
        self._folder = Folder(folder)
        self._running: list[Path] = []
        self._failures = 0
        self._loops = 0
        self._shares_budget = False
        self._doubted: dict[str, Unknown] = {}  # variables set before a `return` that may have been taken
        self._mentions: dict[int, tuple[Node, set[str]]] = {}

    @property
    def _workspace(self) -> Workspace:
        return self.evaluator.workspace

    def run_file(self, path: Path) -> None:
        """A file that is one function is taken as called with no arguments."""
        script = self._folder.statements(path)
        if script and script[0].kind == "function":
            self._bind(script[0].body[0], [])
            script = script[0].body[0].body
        with self._inside(path):
            for statement in script:
                self._run_within_budget(statement)

    @contextlib.contextmanager
    def _inside(self, path: Path) -> Iterator[None]:
        evaluator = self.evaluator
        outer = evaluator.file, evaluator.local_functions, self._loops
        evaluator.file, evaluator.local_functions = (
            path.name if self._running else "",
            self._folder.functions_of(path),
        )
        self._running.append(path)
        self._loops = 0
        try:
            with contextlib.suppress(_Jump):
                yield
        finally:
            self._running.pop()
            evaluator.file, evaluator.local_functions, self._loops = outer

    def _bind(self, heading: Statement, arguments: list[Value]) -> None:
        values, place = self._workspace.values, self.evaluator.place(heading.line)
        for i, name in enumerate(heading.words[1:]):
            missing = Unknown(f"{name} is an argument of the function, and has no value", place)
            values[name] = arguments[i] if i < len(arguments) else missing
        values["nargin"] = matrix(len(arguments))

    def _may_enter(self, name: str) -> tuple[Path, list[Statement]] | None:
        path = self._folder.script(name) if len(self._running) <= MOST_CALLS else None
        return None if path is None or path in self._running else (path, self._folder.statements(path))

    def _outside(self, name: str) -> Handle | None:
        """`load` as a function, and the function files beside the script."""
        if name in ("load", "open"):
            return Handle(lambda wanted, arguments: [self._arrays(text(arguments[0]))])
        if not (found := self._may_enter(name)) or (heading := found[1][0]).kind != "function":
            return None
        return Handle(lambda wanted, arguments: self._call(found[0], heading.body[0], arguments)[:wanted])

    def _arrays(self, name: str) -> dict[str, Value]:
        if (arrays := self._folder.arrays(name, f"the loading of {name}")) is None:
            raise NotKnown(f"{name[:40]} is no MAT file beside the script")
        return arrays

    def _call(self, path: Path, heading: Statement, arguments: list[Value]) -> list[Value]:
        inner, doubted = Workspace(uses=self._workspace.uses), self._doubted
        try:
            with self.evaluator.entered(inner), self._inside(path):
                self._doubted = {}
                self._bind(heading, arguments)
                self._run(heading.body)
        finally:
            self._doubted = doubted
        unset = Unknown("the function does not set all its results", f"line {heading.line} of {path.name}")
        return [inner.values.get(name, unset) for name in heading.results]

    def _run_within_budget(self, statement: Statement) -> None:
        """A script that is run from a loop or a function shares that statement's steps."""
        if self._shares_budget:
            return self._run([statement])
        self.evaluator.budget.open(sum(inner.size for inner in statement.walk()))
        try:
            self._shares_budget = statement.kind not in ("code", "command") or bool(statement.assigns)
            self._run([statement])
        except (Exhausted, RecursionError) as error:
            self._give_up([statement], self._unknown(error, statement))
        finally:
            self._shares_budget = False
        return None

    def _run(self, statements: list[Statement]) -> None:
        for statement in statements:
            self.evaluator.budget.spend()
            if statement.kind in ("break", "continue", "return"):
                raise _Jump(statement.kind)
            follow = getattr(self, f"_{statement.kind}", None)
            try:
                if follow:
                    follow(statement)
                elif statement.kind != "function":
                    raise NotKnown(f"`{statement.kind}` is not followed")
            except (NotKnown, *MISUSE) as error:
                self._give_up([statement], self._unknown(error, statement))

    def _unknown(self, error: Exception, statement: Statement) -> Unknown:
        self._failures += 1
        return Unknown(_cause(error), getattr(error, "place", "") or self.evaluator.place(statement.line))

    def _give_up(self, statements: list[Statement], unknown: Unknown) -> None:
        """These may or may not have run, so whatever they set is unknown."""
        within = [inner for statement in statements for inner in statement.walk()]
        for inner in within:
            for name in inner.assigns:
                self._spoil(name, inner, unknown)
            if inner is not statements[0] and inner.kind in ("code", "command") and not inner.assigns:
                self._doubt_effects(inner, unknown)
        if any(inner.kind == "return" for inner in within):
            self._doubted = dict.fromkeys(self._workspace.values, unknown) | self._doubted
        jumps = any(inner.kind in ("break", "continue") for inner in within)
        if jumps and self._loops and statements[0].kind not in ("for", "while"):
            raise NotKnown(unknown.cause, unknown.place)

    def _doubt_effects(self, statement: Statement, unknown: Unknown) -> None:
        """A statement with no equals sign may set variables too, through `set`, `load` or another script."""
        mentioned = list(statement.words) or (sorted(names_in(statement.tree)) if statement.tree else [])
        if "set" in mentioned:
            for name in mentioned:
                if isinstance(self._workspace.values.get(name), System):
                    self._set(name, unknown, statement, is_part=True)
        elif (
            len(mentioned) == 1
            and (found := self._may_enter(mentioned[0]))
            and found[1][0].kind != "function"
        ):
            for name in {name for block in found[1] for inner in block.walk() for name in inner.assigns}:
                self._set(name, unknown, statement)
        elif {"load", "run", "eval"} & set(mentioned):
            self._skip(statement, next(name for name in ("load", "run", "eval") if name in mentioned))

    def _skip(self, statement: Statement, what: str) -> None:
        self._failures += 1
        skipped = f"`{what[:40]}` on {self.evaluator.place(statement.line)} was skipped"
        self.evaluator.skipped = f" ({skipped})"
        if self._workspace.values and len(self._workspace.notes) < 5:
            self._workspace.notes.append(f"{skipped}, and may change variables")

    def _spoil(self, name: str, statement: Statement, unknown: Unknown) -> None:
        """Of a structure, only the field that the statement sets."""
        tree: Node = statement.tree
        sources = self._sources(tree.children[-1]) if tree and tree.data == "assignment" else frozenset()
        path = dotted(tree.children[0]) if tree and tree.data == "assignment" else ""
        path = path if path.startswith(f"{name}.") else name
        self._set(
            path,
            with_field(self._workspace.values.get(name), path.split(".")[1:], unknown),
            statement,
            sources,
        )

    # Simple statements

    def _code(self, statement: Statement) -> None:
        tree = self._tree(statement)
        self._note_plot(tree.children[1] if tree.data == "assignment" else tree)
        if tree.data == "assignment":
            self._assign(statement, *tree.children)
        elif tree.data == "update":
            target, symbol, source = tree.children
            value = self.evaluator.binary(
                symbol[0], self.evaluator.value(target), self.evaluator.value(source)
            )
            self._store(target, value, statement, self._sources(tree))
        else:
            self._expression(statement, tree)

    def _note_plot(self, call: Node) -> None:
        if call.data == "access" and dotted(call) in _TAKE_POLYNOMIALS and call.children[1].data == "call":
            names = [
                str(each.children[0])
                for each in call.children[1].children[0].children[:2]
                if each.data == "name"
            ]
            if len(names) == 2 and len(self._workspace.plotted) < 100:
                self._workspace.plotted.append((names[0], names[1]))

    def _tree(self, statement: Statement) -> Node:
        if statement.tree is None:
            raise NotKnown(statement.problem)
        return statement.tree

    def _assign(self, statement: Statement, left: Node, right: Node) -> None:
        targets = (
            [each for row in left.children for each in row.children] if left.data == "matrix" else [left]
        )
        sources, function = self._sources(right), dotted(right)
        if function in _FILTER_DESIGNS:
            self._workspace.covariances |= {self._workspace.origin(name).key for name in names_in(right)}
        try:
            values = self.evaluator.values(right, len(targets))
            if len(values) < len(targets):
                raise NotKnown(f"{len(targets)} values are needed where there are {len(values)}")
        except (NotKnown, *MISUSE) as error:
            values = [self._unknown(error, statement)] * len(targets)
        if right.data == "matrix" and not any(row.children for row in right.children):
            values[:1] = [DELETE]
        for target, value in zip(targets, values, strict=False):
            if target.data != "ignored":
                self._store(target, value, statement, sources, function)

    def _store(
        self, target: Node, value: Value, statement: Statement, sources: frozenset, function: str = ""
    ) -> None:
        if not (path := dotted(target)):
            raise NotKnown("the left of the equals sign is not a variable")
        steps = target.children[1:] if target.data == "access" else []
        old = self._workspace.values.get(path.partition(".")[0])
        is_part = len(steps) > path.count(".") or (bool(steps) and isinstance(old, System))
        path = path.partition(".")[0] if isinstance(old, System) else path
        if is_part:
            sources |= self._workspace.origin(path).sources
        self._set(path, assigned(self.evaluator, old, steps, value), statement, sources, function, is_part)

    def _set(
        self,
        path: str,
        whole: Value,
        statement: Statement,
        sources: frozenset = frozenset(),
        function: str = "",
        is_part: bool = False,
    ) -> None:
        whole = self._doubted.get(path.partition(".")[0], whole)
        self._workspace.assign(Origin(path, statement.line, sources, function), whole, is_part)

    def _sources(self, node: Node) -> frozenset[tuple[str, int]]:
        if id(node) not in self._mentions:
            self._mentions[id(node)] = node, set(names_in(node))
        return self._workspace.sources_of(self._mentions[id(node)][1])

    def _expression(self, statement: Statement, tree: Node) -> None:
        name = dotted(tree)
        call = tree.children[1] if tree.data == "access" and tree.children[1].data == "call" else None
        if name.partition(".")[0] in self._workspace.values:
            return
        if name in ("error", "quit", "exit"):
            self._workspace.notes.append(f"the script stops on {self.evaluator.place(statement.line)}")
            raise _Jump("return")
        if name == "set" and call:
            self._set_properties(statement, call)
        elif name in ("clear", "clearvars", "load", "run", "syms", "eval", "evalin", "assignin"):
            try:
                words = [text(word) for word in self.evaluator.arguments(call)] if call else []
            except NotKnown:
                words = ["..."]
            self._command(replace(statement, words=(name, *words)))
        elif name in toolbox.TOOLBOX:
            self._set("ans", self.evaluator.value(tree), statement, self._sources(tree), name)
        elif tree.data == "name" and name not in BUILT_IN and name not in _HARMLESS:
            self._command(replace(statement, words=("run", name)))
        else:
            self._failures += 1
            self._look_inside(statement, tree)

    def _look_inside(self, statement: Statement, tree: Node) -> None:
        """The only system of a script may be in a plot: step(tf(1, [1 2]))."""
        for inner in tree.iter_subtrees_topdown():
            if inner.data == "access" and dotted(inner) in toolbox.MAKES_SYSTEM:
                self._set("ans", self.evaluator.value(inner), statement, self._sources(inner), dotted(inner))
                return

    def _set_properties(self, statement: Statement, call: Node) -> None:
        name = dotted(call.children[0].children[0])
        if isinstance(self._workspace.values.get(name), System):
            try:
                changed: Value = toolbox.with_properties(*self.evaluator.arguments(call))
            except (NotKnown, *MISUSE) as error:
                changed = self._unknown(error, statement)
            self._set(name, changed, statement, self._workspace.origin(name).sources, is_part=True)

    def _command(self, statement: Statement) -> None:
        name, *words = statement.words
        if name in ("clear", "clearvars"):
            self._clear(words, self.evaluator.place(statement.line))
        elif name == "syms":
            self._declare(words, statement)
        elif name in ("load", "run", "eval", "evalin", "assignin") and not self._include(statement):
            self._skip(statement, " ".join(statement.words[name == "run" :]))

    def _declare(self, words: list[str], statement: Statement) -> None:
        """syms. A symbol with a size, or that is a function of time, is not worked out."""
        is_plain = all(word.isidentifier() for word in words)
        for name in (word.partition("(")[0] for word in words):
            if name.isidentifier() and name not in ("real", "positive"):
                unknown = Unknown(
                    f"{name} is a symbol of a kind that is not worked out",
                    self.evaluator.place(statement.line),
                )
                self._set(name, symbolic.symbol(name) if is_plain else unknown, statement)

    def _clear(self, words: list[str], place: str) -> None:
        values = self._workspace.values
        names = [word for word in words if not word.startswith("-") and word not in ("all", "variables")]
        if not names or "all" in words:
            if "nargin" in values:  # a function's results are looked for where it began
                values.clear()
            elif values:
                self._workspace.notes.append(f"the model is the one before the `clear` on {place}")
                self.cleared = [*self.cleared[-MOST_NESTING:], self._workspace]
                self.evaluator.workspace, self._doubted = Workspace(), {}
            return
        self.evaluator.budget.spend(len(values) * len(names) * 10)
        for name in list(values):
            if any(fnmatch.fnmatchcase(name, each) for each in names) != ("-except" in words):
                del values[name]

    def _include(self, statement: Statement) -> bool:
        """Run a script, or load a MAT file."""
        command, *words = statement.words
        if (
            command == "load"
            and words
            and (arrays := self._folder.arrays(words[0], self.evaluator.place(statement.line)))
        ):
            for name in [name for name in arrays if name in (words[1:] or arrays)]:
                self._set(name, arrays[name], statement)
            return True
        if command == "run" and words and (found := self._may_enter(words[0])):
            path, script = found
            with self._inside(path):
                for inner in script:
                    self._run_within_budget(inner)
            return True
        return False

    # Blocks

    def _choose(self, clauses: list[Statement], holds: Callable[[Statement], bool]) -> None:
        for i, clause in enumerate(clauses):
            try:
                chosen = clause.kind in ("else", "otherwise") or holds(clause)
            except (NotKnown, *MISUSE) as error:
                return self._give_up(clauses[i:], self._unknown(error, clause))
            if chosen:
                return self._run(clause.body)
        return None

    def _holds(self, clause: Statement) -> bool:
        return is_true(self.evaluator.value(self._tree(clause)))

    def _if(self, block: Statement) -> None:
        self._choose(block.body, self._holds)

    def _switch(self, block: Statement) -> None:
        subject = self.evaluator.value(self._tree(block.body[0]))

        def matches(clause: Statement) -> bool:
            case = self.evaluator.value(self._tree(clause))
            return any(
                option == subject
                if isinstance(option, str) and isinstance(subject, str)
                else str not in (type(option), type(subject))
                and np.array_equal(numbers(option), numbers(subject))
                for option in (case.items.ravel() if isinstance(case, Cell) else [case])
            )

        self._choose(block.body[1:], matches)

    def _try(self, block: Statement) -> None:
        failures = self._failures
        self._run(block.body[0].body)
        if self._failures > failures and block.body[1:]:
            self._give_up(block.body[1:], Unknown("the `try` may fail", self.evaluator.place(block.line)))

    def _for(self, block: Statement) -> None:
        heading = block.body[0]
        if (tree := self._tree(heading)).data != "assignment":
            raise NotKnown("the loop has no variable")
        target, source = tree.children
        columns = numbers(self.evaluator.value(source))
        sources = self._sources(source)

        def turns() -> Iterator[None]:
            for j in range(columns.shape[1]):
                self._store(target, columns[:, [j]], heading, sources)
                yield

        self._loop(turns(), heading.body)

    def _while(self, block: Statement) -> None:
        self._loop(iter(lambda: self._holds(block.body[0]), False), block.body[0].body)

    def _loop(self, turns: Iterable[object], body: list[Statement]) -> None:
        self._loops += 1
        try:
            for _ in turns:
                self.evaluator.budget.spend()
                try:
                    self._run(body)
                except _Jump as jump:
                    if jump.args == ("return",):
                        raise
                    if jump.args == ("break",):
                        return
        finally:
            self._loops -= 1
