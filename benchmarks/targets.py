"""Print figures beside their targets, and exit with 1 if any was missed."""

import argparse

_missed: list[str] = []


def parser_for(description: str, parts: dict) -> argparse.ArgumentParser:
    """A parser whose `only` is the functions chosen from `parts`."""

    def chosen(names: str) -> list:
        if unknown := set(names.split(",")) - set(parts):
            raise argparse.ArgumentTypeError(f"no part is called {unknown.pop()!r}")
        return [parts[name] for name in names.split(",")]

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", type=chosen, default=",".join(parts), help="default: %(default)s")
    return parser


def show(label: str, value: float, note: str = "", target: str = "") -> None:
    print(f"{label:<64}{value:>10.4g}  {target:<18}{note}".rstrip(), flush=True)


def at_most(label: str, target: float, value: float, note: str = "") -> None:
    _judge(label, value, note, f"<= {target:g}", value <= target)


def at_least(label: str, target: float, value: float, note: str = "") -> None:
    _judge(label, value, note, f">= {target:g}", value >= target)


def finish() -> None:
    if _missed:
        raise SystemExit(f"missed: {'; '.join(_missed)}")


def _judge(label: str, value: float, note: str, target: str, met: bool) -> None:
    show(label, value, note, f"{target} {'met' if met else 'MISSED'}")
    if not met:
        _missed.append(label)
