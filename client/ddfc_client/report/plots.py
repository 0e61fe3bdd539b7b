"""The report's figures. A colour means the same policy in all of them."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from ddfc_client.scenario.outcome import Outcome
from ddfc_engine import Phase

DDFC, ALONE, LINEAR, FIXED, LIMIT = "#1763c6", "#8b929c", "#d9822b", "#1b8a5a", "#c0392b"
PHASES = {
    Phase.LEARNING: "#9cc2f0",
    Phase.FROZEN: "#c9ced6",
    Phase.GUARDED: LIMIT,
    Phase.PROBING: "#f2c14e",
    Phase.EXCHANGING: "#9b6fd0",
    Phase.HOLDING: "#5b626c",
}
MOST_SIGNALS, MOST_AGENTS, CLOSE_UP = 6, 24, 300
_POINTS = 500
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "font.family": "sans-serif",
    "font.size": 9.5,
    "text.parse_math": False,  # a user's "$" is a dollar sign
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#b6bcc5",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.limits": (-4, 7),
    "axes.formatter.useoffset": False,
    "grid.color": "#eceef1",
    "xtick.color": "#5b626c",
    "ytick.color": "#5b626c",
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "figure.constrained_layout.use": True,
}


def data_url(draw: Callable[[Outcome], Figure], outcome: Outcome) -> str:
    # The browser sets the text, so a glyph that Matplotlib's font lacks does no harm.
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
        buffer = io.BytesIO()
        draw(outcome).savefig(buffer, format="svg", dpi=150)
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def cost(outcome: Outcome) -> Figure:
    figure = Figure(figsize=(10, 3.7))
    total, lately = figure.subplots(1, 2)
    rounds, window = _rounds(outcome), max(1, outcome.rounds // 12)
    # A flat window would beat against a periodic disturbance.
    weights, starts = np.hanning(window + 2)[1:-1], _thinned(outcome.rounds - window + 1)
    shown = _thinned(outcome.rounds)
    lines = [("ddfc", outcome.cost, DDFC, "-"), ("K alone", outcome.alone.cost, ALONE, "-")]
    if outcome.best_linear and outcome.best_fixed:
        lines.append(("best linear policy in hindsight", outcome.best_linear.cost, LINEAR, "--"))
        lines.append(("best fixed M in hindsight", outcome.best_fixed.cost, FIXED, ":"))
    means = []
    for label, each, colour, dashes in lines:
        mean = each.mean(axis=1)
        means.append(np.array([mean[start : start + window] @ weights for start in starts]) / weights.sum())
        style = {"color": colour, "linestyle": dashes, "linewidth": 2.2 if label == "ddfc" else 1.6}
        total.plot(rounds[shown], mean.cumsum()[shown], label=label, **style)
        lately.plot(starts + (window + 1) / 2, means[-1], **style)
    _finish(total, "Cost so far", outcome)
    _finish(lately, "Cost per round, smoothed", outcome)
    total.set_ylim(bottom=0)
    # A costly start would flatten everything after it.
    if means[0].max() > 10 * np.median(means[1]) > 0:
        lately.set_yscale("log")
        _plain_log_labels(lately.yaxis)
    else:
        lately.set_ylim(bottom=0)
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def regret(outcome: Outcome) -> Figure:
    figure = Figure(figsize=(10, 3.3))
    shown, m = _thinned(outcome.rounds), outcome.cost.shape[1]
    agents = np.linspace(0, m - 1, min(m, MOST_AGENTS)).astype(int)
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(agents))) if m > 1 else [DDFC]
    bests = {"the best linear policy": outcome.best_linear, "the best fixed M": outcome.best_fixed}
    for axes, (name, best) in zip(figure.subplots(1, 2), bests.items(), strict=True):
        assert best
        curves = np.cumsum(outcome.cost - best.cost, axis=0)[shown]
        for agent, colour in zip(agents, colours, strict=True):
            axes.plot(_rounds(outcome)[shown], curves[:, agent], color=colour, label=f"agent {agent}")
        axes.axhline(0, color=ALONE, linewidth=0.8)
        _finish(axes, f"Regret against {name}", outcome)
    if 1 < m <= 8:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=8)
    return figure


def shown_agent(outcome: Outcome) -> int:
    """The agent whose signals are drawn: the one that gained least."""
    alone = outcome.alone.total
    return int(np.argmax(outcome.cost.sum(axis=0) / np.where(alone > 0, alone, 1.0)))


def states(outcome: Outcome) -> Figure:
    return _signals(outcome, outcome.scenario.states, outcome.trajectory.x, outcome.alone.x, None)


def controls(outcome: Outcome) -> Figure:
    scenario = outcome.scenario
    return _signals(outcome, scenario.inputs, outcome.trajectory.u, outcome.alone.u, scenario.spec.bounds)


def _signals(
    outcome: Outcome,
    names: list[str],
    played: np.ndarray,
    alone: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray] | None,
) -> Figure:
    agent, rounds = shown_agent(outcome), _rounds(outcome)
    channels = np.sort(np.argsort(-played[:, agent].std(axis=0))[:MOST_SIGNALS])
    figure = Figure(figsize=(10, 0.75 + 1.2 * len(channels)))
    grid = figure.subplots(len(channels), 2, sharex="col", sharey="row", squeeze=False, width_ratios=[5, 2])
    for j, (whole, close) in zip(channels, grid, strict=True):
        for label, signal, colour, width in (("K alone", alone, ALONE, 1.8), ("ddfc", played, DDFC, 1.1)):
            _trace(whole, signal[:, agent, j], colour)
            close.plot(
                rounds[-CLOSE_UP:], signal[-CLOSE_UP:, agent, j], color=colour, linewidth=width, label=label
            )
        low, high = whole.get_ylim()
        for limit in (bound[j] for bound in bounds or ()):
            if low <= limit <= high:
                for axes in (whole, close):
                    axes.axhline(limit, color=LIMIT, linewidth=0.8, linestyle="--", label="bound")
        whole.set_title(names[j][:70])
        whole.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.6g}"))
    grid[0, 1].set_title(f"the last {min(CLOSE_UP, outcome.rounds)} rounds", color="#5b626c")
    grid[-1, 1].xaxis.set_major_locator(MaxNLocator(4, integer=True))
    for axes in grid[-1]:
        axes.set_xlabel("round")
    entries = {line.get_label(): line for axes in grid[:, 1] for line in axes.lines}
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=3)
    return figure


def disagreement(outcome: Outcome) -> Figure:
    figure = Figure(figsize=(10, 2.3))
    axes = figure.subplots()
    axes.plot(*outcome.trajectory.disagreement.T, color=DDFC)
    _finish(axes, "Spread of the agents' policies, relative to their size", outcome)
    axes.set_ylim(bottom=0)
    return figure


def phases(outcome: Outcome) -> Figure:
    phase = outcome.trajectory.phase
    m = phase.shape[1]
    figure = Figure(figsize=(10, 1.05 + 0.2 * min(m, 12)))
    axes = figure.subplots()
    # A pixel shows the guard if any of its rounds does, so that a short trip is not lost.
    starts = np.unique(np.linspace(0, outcome.rounds, 900, endpoint=False).astype(int))
    image = np.where(np.logical_or.reduceat(phase == Phase.GUARDED, starts), Phase.GUARDED, phase[starts])
    colours = ListedColormap([PHASES[each] for each in Phase])
    extent = (0, outcome.rounds, m - 0.5, -0.5)
    axes.imshow(
        image.T,
        colours,
        vmin=0.5,
        vmax=len(Phase) + 0.5,
        aspect="auto",
        extent=extent,
        interpolation="nearest",
    )
    axes.hlines(np.arange(m - 1 if m <= MOST_AGENTS else 0) + 0.5, 0, outcome.rounds, color="white")
    axes.set(xlabel="round", ylabel="agent", yticks=range(0, m, -(-m // 8)))
    axes.grid(False)
    seen = [Patch(color=PHASES[Phase(each)], label=Phase(each).name.lower()) for each in np.unique(phase)]
    figure.legend(handles=seen, loc="outside lower center", ncols=6)
    return figure


def latency(outcome: Outcome) -> Figure:
    figure = Figure(figsize=(10, 2.6))
    course, tail = figure.subplots(1, 2, width_ratios=[5, 3])
    ms = 1e3 * outcome.trajectory.latency
    _trace(course, ms, DDFC)
    _finish(course, "Round trip (ms)", outcome)
    course.set_ylim(bottom=0)
    ranks = np.unique(np.geomspace(1, len(ms), _POINTS).astype(int))
    tail.semilogy(np.sort(ms)[::-1][ranks - 1], ranks / len(ms), color=DDFC)
    tail.set(title="Share of rounds at least this slow", xlabel="ms", xlim=(0, 1.05 * ms.max()))
    _plain_log_labels(tail.yaxis, lambda value: f"{100 * value:g}%")
    return figure


def _rounds(outcome: Outcome) -> np.ndarray:
    return np.arange(1, outcome.rounds + 1)


def _thinned(length: int, points: int = _POINTS) -> np.ndarray:
    return np.unique(np.linspace(0, length - 1, points).astype(int))


def _trace(axes: Axes, signal: np.ndarray, colour: str) -> None:
    """A long signal is drawn as the band between the extremes of each short stretch, so no peak is lost."""
    starts = _thinned(len(signal), 300)
    low, high = np.minimum.reduceat(signal, starts), np.maximum.reduceat(signal, starts)
    axes.fill_between(starts + 1, low, high, color=colour, linewidth=1.0)


def _finish(axes: Axes, title: str, outcome: Outcome) -> None:
    axes.set(title=title, xlabel="round", xlim=(0, outcome.rounds))


def _plain_log_labels(axis: Any, label: Callable[[float], str] = "{:g}".format) -> None:
    """Matplotlib's own are mathematical text, which is switched off here."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: label(value)))
    axis.set_minor_formatter(NullFormatter())
