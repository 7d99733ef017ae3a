"""How much of the optimum each scheduler gets, and the ratios that the adversaries force.

python -m benchmarks.quality
"""

from concurrent.futures import ProcessPoolExecutor
from itertools import product
from statistics import fmean

from benchmarks.families import DEVELOPMENT, HELD_OUT, LONG_DEADLINES
from switchd import InputError, optimum, simulate
from switchd.cli.output import print_table
from switchd.lab.adversaries.games import play_game
from switchd.schedulers.registry import BUILT_IN

GROUPS = {"development": DEVELOPMENT, "held out": HELD_OUT, "long deadlines": LONG_DEADLINES}
LOADS, SEED = (0.9, 1.3, 3), 11
GAMES = {"collecting-items": 8, "golden": 30, "oblivious": 30, "adaptive": 30}


def losses(job):
    group, family, load = job
    trace = GROUPS[group][family](load, 5000 if group == "long deadlines" else 1200, SEED)
    best = optimum(trace)
    return {name: max(0, 1 - simulate(trace, name, seed=SEED).gain / best) for name in BUILT_IN}


def forced(job):
    name, game = job
    try:
        return play_game(game, name, GAMES[game], 50_000 if game == "collecting-items" else 3000, 0)
    except InputError:
        return {"ratio": None}


def main():
    jobs = [(group, family, load) for group in GROUPS for family in GROUPS[group] for load in LOADS]
    matches = list(product(BUILT_IN, GAMES))
    with ProcessPoolExecutor() as pool:
        lost = dict(zip(jobs, pool.map(losses, jobs), strict=True))
        games = dict(zip(matches, pool.map(forced, matches), strict=True))

    def mean_loss(name, *key):
        return fmean(loss[name] for job, loss in lost.items() if job[: len(key)] == key)

    def against_mix_r(*key):
        theirs = mean_loss("mix-r", *key)
        ratio = f"{mean_loss('guarded', *key) / theirs:.0%}" if theirs > 1e-9 else None
        return {
            "workloads": ": ".join(key),
            "mix-r loses": f"{theirs:.2%}",
            "guarded / mix-r": ratio,
        }

    print_table(
        [{"share": n} | {g: f"{1 - mean_loss(n, g):.1%}" for g in GROUPS} for n in BUILT_IN]
    )
    print()
    print_table(
        [against_mix_r(g, f) for g in GROUPS for f in GROUPS[g]] + [*map(against_mix_r, GROUPS)]
    )
    print()
    rows = [{"forced": name} | {g: games[name, g]["ratio"] for g in GAMES} for name in BUILT_IN]
    print_table([{"forced": "bound"} | {g: games["mix-r", g]["bound"] for g in GAMES}, *rows])


if __name__ == "__main__":
    main()
