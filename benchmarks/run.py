"""Race the peers and time the everyday fits. With no arguments: all, and rewrite the manual."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Iterable
from functools import partial
from typing import Any

from benchmarks import everyday, models, race, report
from benchmarks.problems import CASES, HELD_OUT, MAIN
from benchmarks.solvers import OURS, SOLVERS
from benchmarks.worker import Worker


def _choose(words: list[str], names: Iterable[str], sets: dict[str, Any]) -> list[str]:
    """The names that these words are, are part of, or stand for."""
    names, chosen = list(names), set()
    for word in words:
        chosen.update(sets.get(word, [word] if word in names else [n for n in names if word in n]))
    return [name for name in names if name in chosen]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "words",
        nargs="*",
        metavar="problems",
        help="'main', 'held-out', 'models', or parts of names, such as 'imdb'. "
        "Words after 'everyday' choose among the everyday fits",
    )
    parser.add_argument(
        "--only", choices=["ours", "peers"], help="compare with the other side's last times"
    )
    parser.add_argument("--peers", type=int, help="race only so many of the quickest peers")
    parser.add_argument("--resume", action="store_true", help="skip what the last run finished")
    parser.add_argument("--recalibrate", action="store_true", help="find the peers' tol again")
    parser.add_argument("--report", action="store_true", help="only rewrite the manual")
    options = parser.parse_args()
    options.everything = not options.words and not options.only
    words = options.words or ["main", "held-out", "models", "everyday"]
    cut = words.index("everyday") if "everyday" in words else len(words)
    for_race, for_fits = words[:cut], words[cut + 1 :] or words[cut:]
    sets = {"main": MAIN, "held-out": HELD_OUT, "models": models.CASES}
    choose_problems = partial(_choose, names=[*CASES, *models.CASES], sets=sets)
    choose_fits = partial(_choose, names=everyday.FITS, sets={"everyday": everyday.FITS})
    for choose, chosen in ((choose_problems, for_race), (choose_fits, for_fits)):
        for word in chosen:
            if not choose([word]):
                parser.error(f"nothing matches {word!r}; there are {', '.join(choose(['']))}")
    chosen, options.fits = choose_problems(for_race), choose_fits(for_fits)
    options.problems = [name for name in chosen if name in CASES]
    options.models = [name for name in chosen if name in models.CASES]
    return options


def name_run(resume: bool) -> str:
    """What this run's results are marked with: its start, or that of the run which it resumes."""
    last = race.RESULTS / "run.txt"
    if not (resume and last.exists()):
        race.RESULTS.mkdir(exist_ok=True)
        last.write_text(time.strftime("%Y-%m-%d %H:%M:%S"))
    return last.read_text()


def is_timed(problem: str, solver: str, run: str) -> bool:
    results = (race.read("times", problem, solver, n) for n in SOLVERS[solver].threads)
    return all(result and result["run"] == run for result in results)


def time_solver(worker: Worker, problem: str, run: str, options: argparse.Namespace) -> None:
    for threads in SOLVERS[worker.solver].threads:
        contest = race.Race(worker, problem, threads)
        if options.recalibrate:
            contest.calibrate()
        result = contest.measure()
        note = result.get("failure") or "{seconds:.4f} s, tol {tol:g}, error {error:.1e}"
        print(problem, worker.solver, f"x{threads}:", note.format(**result), file=sys.stderr)
        if problem in report.CURVES and "seconds" in result and not options.only:
            result["curve"] = contest.curve(result)
        race.write("times", problem, worker.solver, threads, result | {"run": run})


def run_race(options: argparse.Namespace, run: str) -> None:
    workers = {solver: Worker(solver) for solver in SOLVERS}
    try:
        for problem in options.problems:
            sides = {"ours": [OURS], "peers": race.entrants(problem)[: options.peers]}
            solvers = sides.get(options.only) or sides["ours"] + sides["peers"]
            # A problem that was cut short starts again, since only times taken together compare.
            if not all(is_timed(problem, solver, run) for solver in solvers):
                for solver in solvers:
                    time_solver(workers[solver], problem, run, options)
    finally:
        for worker in workers.values():
            worker.close()


def main() -> None:
    options = parse()
    if not options.report:
        run = name_run(options.resume)
        run_race(options, run)
        models.measure(options.models, run, options.only)
        sides = {"ours": (OURS,), "peers": ("sklearn",)}.get(options.only, everyday.SIDES)
        everyday.measure(options.fits, run, sides)
    if options.everything or options.report:
        report.write_docs()
    elif options.problems:
        print(report.summary(options.problems))
    if options.models:
        print(models.summary(options.models))
    if options.fits:
        print(everyday.summary(options.fits))


if __name__ == "__main__":
    main()
