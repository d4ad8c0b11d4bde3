"""The cost of Fine and Gray's model beside Cox's on the same rows: python benchmarks/competing_risks.py [ROWS ...].

Each is the default cross-validated fit on 20 columns. Cox's model counts the other cause as censoring.
The exit status is 1 if Fine and Gray's takes more than twice as long.
"""

import argparse
import sys
import time

import pandas as pd
from tabulate import tabulate

import ncreg

MOST_RATIO = 2
RESPONSES = {"cox": "Surv(time, status == 1)", "finegray": "Surv(time, status)"}


def seconds(data: pd.DataFrame, family: str) -> float:
    start = time.process_time()
    ncreg.fit(f"{RESPONSES[family]} ~ .", data, family=family, n_jobs=1)
    return time.process_time() - start


def both(rows: int, seed: int) -> dict[str, float]:
    data, _ = ncreg.simulate(rows, 20, 5, size=0.5, family="finegray", seed=seed)
    return {family: seconds(data, family) for family in RESPONSES}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[10_000, 100_000])
    parser.add_argument("--draws", type=int, default=3)
    options = parser.parse_args()
    both(5000, seed=0)  # compiles
    table = []
    for rows in options.sizes:
        times = pd.DataFrame([both(rows, seed) for seed in range(options.draws)])
        ratios = times["finegray"] / times["cox"]
        table.append([f"{rows:,}", *times.median(), ratios.median(), ratios.max()])
    headings = ["Rows", "Cox, CPU s", "Fine-Gray, CPU s", "Median ratio", "Largest ratio"]
    print(tabulate(table, headings, "github", floatfmt=".3g"))
    if any(largest > MOST_RATIO for *_, largest in table):
        sys.exit("Missed: Fine and Gray's model took more than twice as long.")


if __name__ == "__main__":
    main()
