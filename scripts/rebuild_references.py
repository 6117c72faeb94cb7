"""Rebuilds the reference posteriors that ship with the package. Each takes some minutes."""

import argparse

import numpy as np

from botorch_lfi import problems
from botorch_lfi.problems.problem import REFERENCES

if __name__ == "__main__":
    stored = [name for name in problems.names() if problems.load(name).stored]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=stored, help=f"among: {', '.join(stored)}")
    for name in parser.parse_args().names:
        draws = problems.load(name).build_reference(np.random.default_rng(0))
        np.save(REFERENCES / f"{name}.npy", draws.astype(np.float32))
        distinct = len(np.unique(draws, axis=0))
        print(f"{name}: {distinct} distinct draws, mean {draws.mean(0)}, sd {draws.std(0)}")
