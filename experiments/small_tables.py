"""How long guided exploration takes to finish Taxi and bsuite's deep sea."""

from statistics import median

from experiments.common import extremes, parse, run, table
from experiments.deep_sea import solve

GUIDED = "agent.noise=guided"

if __name__ == "__main__":
    options = parse(__doc__)
    size, episodes = options.pick((100, 200), (4, 3))
    taxi = f"env=taxi episodes={episodes} {GUIDED}"
    found = {
        "Taxi": [run(taxi, seed).last_with_regret for seed in options.seeds],
        f"deep sea, N={size}": [solve(GUIDED, size, seed)[0] for seed in options.seeds],
    }
    options.write(
        "small_tables",
        f"The last episode with regret under `{GUIDED}`, on seeds 0 to 4.",
        table(
            ["task", "median", "range"],
            [[name, median(each), extremes(each)] for name, each in found.items()],
        ),
    )
