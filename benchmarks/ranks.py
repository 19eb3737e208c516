"""What more ranks cost and gain at default settings: counts, speed, and growth with the rows."""

from __future__ import annotations

import re
import tempfile
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks import output
from benchmarks.processes import call, peak_memory, timed, world
from benchmarks.rank_fits import CLICK_FITS, FITS, OTHER_FITS, click_rows, measure, on_ranks
from benchmarks.synthetic import size_of

TWO_HOSTS = Path(__file__).with_name("two-hosts")
LAUNCHES, REPEATS = 3, 2


def counts(small: bool) -> str:
    names, sizes = (CLICK_FITS[:1], (1, 2, 4)) if small else ([*FITS, *OTHER_FITS], (1, 2, 8, 32))
    runs = [call(measure, names, ranks=size) for size in sizes]
    skewed, rows = call(measure, names, True, ranks=sizes[2]), []
    for name in names:
        fits = [run[name] for run in [*runs, skewed]]
        if any(fit["objective"] - fit["gap"] > fits[0]["objective"] for fit in fits):
            raise RuntimeError(f"{name}: a gap on ranks does not reach the one-process objective.")
        excess = max(fit["objective"] for fit in fits) / fits[0]["objective"] - 1
        passes = ", ".join(f"{fit['passes']:.0f}" for fit in fits[:-1])
        sorted_counts = f"{fits[-1]['passes']:.0f}, {fits[-1]['MB']:.0f}"
        rows.append([name, passes, round(fits[2]["MB"]), sorted_counts, f"{excess:.0e}"])
    header = [
        "fit", f"passes on {', '.join(map(str, sizes))} ranks", f"MB a rank on {sizes[2]}",
        "passes and MB there, sorted and uneven", "most above one rank's objective",
    ]  # fmt: skip
    return output.table(header, rows)


def _on_two_hosts(names: list[str]) -> tuple[dict[str, Any], float]:
    """Also returns the bytes that the kernel counted, over those of `history_`."""
    with tempfile.TemporaryFile("w+") as log:
        launcher = [str(TWO_HOSTS), "1gbit", "1"]
        fits = call(measure, names, False, REPEATS, ranks=2, launcher=launcher, log=log)
        log.seek(0)
        sent = re.findall(r"^sent: (\d+) (\d+)", log.read(), re.MULTILINE)[-1]
    return fits, sum(map(int, sent)) / sum(REPEATS * fit["bytes"] for fit in fits.values())


def speed(small: bool) -> str:
    """The layouts take turns, so that noise hits them all."""
    names = CLICK_FITS[:1] if small else CLICK_FITS
    runs: dict[str, list[dict[str, Any]]] = {"one": [], "two": [], "link": []}
    for _ in range(1 if small else LAUNCHES):
        runs["one"].append(call(measure, names, False, REPEATS, ranks=1))
        runs["two"].append(call(measure, names, False, REPEATS, ranks=2))
        fits, counted = _on_two_hosts(names)
        runs["link"].append(fits)
    rows = []
    for name in names:
        one, *others = (median(run[name]["seconds"] for run in layout) for layout in runs.values())
        cells = [f"{time:.2f} ({one / time:.2f}x)" for time in others]
        rows.append([name, f"{one:.2f}", *cells])
    table = output.table(["fit", "one rank, s", "two ranks, s", "two hosts at 1 Gbit/s, s"], rows)
    return f"{table}\n\nThe kernel counted {counted:.2f} times the bytes of `history_` on the link."


def fit_many_rows(n_rows: int) -> list[dict[str, float]]:
    """The strengths are those of a million rows, for the mean loss."""
    rank, size, results = world().rank, world().size, []
    X, y = click_rows(n_rows * rank // size, n_rows * (rank + 1) // size)
    for name in CLICK_FITS:
        model = on_ranks(FITS[name][1])
        if hasattr(model, "C"):
            model.C *= 1e6 / n_rows
        with peak_memory() as memory:
            seconds = timed(partial(model.fit, X, y), ranks=True)
        if not model.converged_:
            raise RuntimeError(f"{name} did not converge.")
        added = max(world().allgather(memory["added"] / size_of(X)))
        last = {key: float(values[-1]) for key, values in model.history_.items()}
        sent = last["bytes"] / size / 1e6
        results.append(last | {"s": seconds, "MB": sent, "added": added})
    return results


def growth(small: bool) -> str:
    fewest, rows = 250_000 if small else 3_000_000, []
    few, many = (call(fit_many_rows, n_rows, ranks=4) for n_rows in (fewest, 10 * fewest))
    for name, before, after in zip(CLICK_FITS, few, many, strict=True):
        keys = "s", "passes", "MB", "added"
        pairs = [f"{output.cell(before[key])}, {output.cell(after[key])}" for key in keys]
        rows.append([name, pairs[0], f"{after['s'] / before['s']:.1f}x", *pairs[1:]])
    return output.table(["fit", "s", "growth", "passes", "MB a rank", "shards added"], rows)


def main() -> None:
    tables = {"counts": counts, "speed": speed, "growth": growth}
    parser = output.script_parser(__doc__)
    parser.add_argument("table", choices=list(tables))
    options = parser.parse_args()
    text = tables[options.table](options.small)
    output.publish(text, "benchmarks.md", f"ranks-{options.table}", not options.small)


if __name__ == "__main__":
    main()
