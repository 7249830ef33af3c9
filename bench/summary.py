"""The headline: every race of the default solver to the optimum, gathered from the page's own tables."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxopt_online as jo
from bench import common, page

SOURCES = ("optimum", "unseen", "everyday", "insurance")


class Race(NamedTuple):
    """Times are in seconds."""

    problem: str
    peer: str
    warm: float
    first_call: float
    of_peer: float

    @property
    def speedup(self) -> float:
        return self.of_peer / self.warm


def revised(text: str, picture: Path) -> str:
    """The page with its summary, which is also drawn."""
    by_kind, is_generated = races(text), any(common.ON_GENERATED_DATA in page.setup(text, name) for name in SOURCES)
    source = f", {common.ON_GENERATED_DATA}" if is_generated else ""
    plot(by_kind, picture, source)
    return page.with_tables(text, "summary", table(by_kind, source))


def races(text: str) -> dict[str, list[Race]]:
    """By kind of problem. Ours has all cores, and a peer has one if that is faster."""
    sparse = [
        Race(problem, peer.split()[0].rstrip(","), float(warm), float(first), float(warm) * float(ratio))
        for problem, solver, _, warm, _, first, peer, _, ratio in page.rows(text, "optimum") + page.rows(text, "unseen")
        if solver.startswith("Default")
    ]
    everyday = [
        Race(problem, peer.split()[0], float(warm), float(first), min(map(_seconds, (on_one, on_all))))
        for problem, first, _, peer, _, on_one, _, warm, on_all, _ in page.rows(text, "everyday")[:-1]
    ]
    tables = [
        Race(f"insurance-{family.lower()}", "glum", float(warm), float(first), float(warm) * float(ratio))
        for family, _, _, first, warm, *_, ratio in page.rows(text, "insurance")
        if ratio
    ]
    return {"Sparse logistic regression": sparse, "Dense data, paths, groups, classes": everyday, "Tables": tables}


def _seconds(cell: str) -> float:
    """A peer that was given up counts at its limit."""
    return float(cell.removeprefix("over "))


def table(by_kind: dict[str, list[Race]], source: str) -> str:
    def cells(kind: str, races: list[Race]) -> list[str]:
        worst = min(races, key=lambda race: race.speedup)
        warm, first, peer = np.exp(np.log([race[2:] for race in races]).mean(axis=0))
        won = f"{sum(race.speedup >= 1 for race in races)} of {len(races)}"
        seconds = f"{peer:.2f}", f"{warm:.2f}", f"{first:.1f}"
        return [kind, won, f"{peer / warm:.2f}", f"{worst.speedup:.2f}, {worst.problem}", *seconds]

    everything = [race for races in by_kind.values() for race in races]
    headings = [f"Problems{source}", "Won", "Times as fast", "At worst", "Peer, s", "Ours warm, s", "Our first call, s"]
    common.print_table(
        headings, map(cells, [*by_kind, "**All**"], [*by_kind.values(), everything]), out := io.StringIO()
    )
    return out.getvalue()


def plot(by_kind: dict[str, list[Race]], path: Path, source: str) -> None:
    ranked = sorted((race for races in by_kind.values() for race in races), key=lambda race: race.speedup)
    ratios = np.array([race.speedup for race in ranked])
    labels = [race.problem if race.peer == "none" else f"{race.problem}, against {race.peer}" for race in ranked]
    (panel,) = jo.plotting.panels()
    panel.figure.set_size_inches(8, 1 + len(ranked) / 5)
    bars = panel.barh(labels, ratios - 1, left=1, color=np.where(ratios >= 1, "C0", "C3").tolist())
    panel.bar_label(bars, [f"{ratio:.2f}" for ratio in ratios], padding=3, fontsize="small")
    panel.set(xscale="log", xlim=(ratios.min() / 1.5, 1.5 * ratios.max()), ylim=(-1, len(ranked)))
    panel.set(xlabel="times as fast as the fastest peer, once compiled", title=f"To within 1e-6 of the optimum{source}")
    panel.xaxis.set_major_formatter("{x:g}")
    panel.axvline(1, color="black", linewidth=1)
    panel.grid(False)
    panel.figure.savefig(path, dpi=100)
