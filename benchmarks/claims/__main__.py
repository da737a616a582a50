"""Try the papers' claims: python -m benchmarks.claims [paper] [study]

The papers are minimax, primer, bsts, diffusion and wearout. docs/explanation/papers.md reports the
results.
"""

import argparse
import warnings

import jax
import pandas as pd

import dynmkt as dm
from benchmarks.claims import bsts, diffusion, minimax, primer, wearout

PAPERS = {
    module.__name__.rpartition(".")[2]: {study.__name__: study for study in module.STUDIES}
    for module in (minimax, primer, bsts, diffusion, wearout)
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.claims", description=__doc__)
    parser.add_argument("paper", nargs="?", choices=PAPERS, help="all of them by default")
    parser.add_argument("study", nargs="?", help="all of the paper's by default")
    args = parser.parse_args()
    if args.study and args.study not in PAPERS[args.paper]:
        parser.error(f"The studies of {args.paper} are {', '.join(PAPERS[args.paper])}.")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", dm.DataWarning)
    pd.set_option("display.width", 160, "display.max_columns", 20, "display.max_rows", 200)
    for paper, studies in PAPERS.items():
        for name, study in studies.items():
            if args.paper in (None, paper) and args.study in (None, name):
                print(f"\n== {paper} {name}", flush=True)
                study()


if __name__ == "__main__":
    main()
