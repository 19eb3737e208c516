"""The table and charts of the race, from the stored timings."""

from __future__ import annotations

import math
from statistics import geometric_mean
from typing import NamedTuple

from benchmarks import output
from benchmarks.problems import CASES, HELD_OUT, MAIN, accuracy_of
from benchmarks.race import Result, entrants, read
from benchmarks.solvers import OURS, SOLVERS

#: The problems on which error is plotted against time.
CURVES = ("lasso-imdb", "hinge-news20", "logistic-imdb", "lasso-gordon")
#: Seconds from which a fit counts towards the gain of threads.
LONG = 0.3
HEADER = "problem", "ours, 1 thread", "ours, 2 threads", "1 thread / 2", "fastest peer", "lead"


def seconds(result: Result | None) -> float:
    return result.get("seconds", math.inf) if result else math.inf


def _time(result: Result | None) -> str:
    return (result.get("failure") or output.cell(result["seconds"])) if result else "not run"


class Standing(NamedTuple):
    """One problem's results: ours on one and two threads, and each peer's best, fastest first."""

    problem: str
    one: Result | None
    two: Result | None
    peers: list[tuple[str, Result | None]]

    @classmethod
    def of(cls, problem: str) -> Standing:
        peers = [
            (
                peer,
                min((read("times", problem, peer, n) for n in SOLVERS[peer].threads), key=seconds),
            )
            for peer in entrants(problem)
        ]
        ours = (read("times", problem, OURS, n) for n in (1, 2))
        return cls(problem, *ours, sorted(peers, key=lambda peer: seconds(peer[1])))

    @property
    def lead(self) -> float:
        """Against both cores, which is our default, even where one thread was faster."""
        return _ratio(self.peers[0][1], self.two)

    def row(self) -> list[str]:
        peer, result = self.peers[0]
        runs = {result["run"] for result in (self.two, self.peers[0][1]) if result}
        lead = _factor(self.lead) + " (across runs)" * (len(runs) > 1)
        return [
            self.problem,
            _time(self.one),
            _time(self.two),
            _factor(_ratio(self.one, self.two)),
            f"{SOLVERS[peer].label} {_time(result)}",
            f"**{lead}, a loss**" if self.lead < 1 else lead,
        ]


def _ratio(slow: Result | None, fast: Result | None) -> float:
    times = seconds(slow), seconds(fast)
    return times[0] / times[1] if max(times) < math.inf else math.nan


def _factor(ratio: float) -> str:
    return "none" if math.isnan(ratio) else f"{ratio:.2f}x"


def summary(problems: list[str]) -> str:
    """The table of these problems, and their mean lead."""
    standings = [Standing.of(problem) for problem in problems]
    text = output.table(HEADER, [standing.row() for standing in standings])
    if leads := [each.lead for each in standings if not math.isnan(each.lead)]:
        text += (
            f"\n\nGeometric mean of the lead over {len(leads)} of {len(problems)} problems: "
            f"**{geometric_mean(leads):.2f}x**. Smallest: {min(leads):.2f}x."
        )
    if gains := [_ratio(each.one, each.two) for each in standings if seconds(each.one) > LONG]:
        text += (
            f" Gain of the second thread, on the {len(gains)} that take one thread over {LONG} s: "
            f"{geometric_mean(gains):.2f}x."
        )
    return text


def write_docs() -> None:
    standings = [Standing.of(problem) for problem in CASES]
    versions = {
        SOLVERS[solver].package: result["version"]
        for each in standings
        for solver, result in [(OURS, each.two), *each.peers]
        if result and "version" in result
    }
    listed = ", ".join(f"{package} {version}" for package, version in versions.items())
    output.publish(summary(list(MAIN)), "benchmarks.md", "leads")
    output.publish(summary(list(HELD_OUT)), "benchmarks.md", "held-out")
    output.publish(f"Measured on {output.machine()}, with {listed}.", "benchmarks.md", "machine")
    _draw_leads([each for each in standings if not math.isnan(each.lead)])
    _draw_curves([each for each in standings if each.problem in CURVES])


def _draw_leads(standings: list[Standing]) -> None:
    figure, axes = output.new_figure(7.5, 1 + 0.22 * len(standings))
    standings = sorted(standings, key=lambda each: (each.problem in MAIN, each.lead))
    for place, each in enumerate(standings):
        colour = "C3" if each.lead < 1 else "C0" if each.problem in MAIN else "C7"
        axes.barh(place, each.lead - 1, left=1, color=colour)
        note = f" {each.lead:.1f}x {SOLVERS[each.peers[0][0]].label}"
        axes.text(max(each.lead, 1), place, note, va="center", fontsize=8)
    leads = [1.0, *(each.lead for each in standings)]
    axes.set(xscale="log", xlim=(min(leads) * 0.9, max(leads) * 3), ylim=(-0.7, len(leads) - 1.3))
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.xaxis.set_minor_formatter("")
    axes.set_yticks(range(len(standings)), [each.problem for each in standings], fontsize=8)
    axes.set_xlabel("time of the fastest peer over ours (grey: problems held out from tuning)")
    axes.axvline(1, color="black", linewidth=0.8)
    output.save_figure(figure, "leads")


def _draw_curves(standings: list[Standing]) -> None:
    figure, _ = output.new_figure(8, 5.5, 2, 2)
    for axes, each in zip(figure.axes, standings, strict=True):
        for solver, result in [(OURS, each.two), *each.peers]:
            if result and "curve" in result:
                times, errors = zip(*result["curve"], strict=True)
                style = {"color": f"C{list(SOLVERS).index(solver)}", "label": SOLVERS[solver].label}
                axes.plot(times, [max(error, 1e-10) for error in errors], "o-", ms=3, **style)
        axes.axhline(accuracy_of(each.problem), color="black", linestyle=":")
        axes.set(title=each.problem, xscale="log", yscale="log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.legend(fontsize=7)
    figure.supxlabel("seconds for one fit; each point is one tolerance", fontsize=10)
    figure.supylabel("(F - F*) / F*", fontsize=10)
    output.save_figure(figure, "error-against-time")
