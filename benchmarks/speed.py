"""Every speed figure, each beside its peer, on one thread. Run it on an idle machine."""

import argparse
import os
import subprocess
import sys
import tempfile
from contextlib import chdir

PARTS = ("compiling", "step", "books", "scaling", "fit", "replay", "processes", "cluster", "live")


def measure(part: str, symbols: int, seconds: int) -> None:
    if part in ("step", "books", "scaling", "fit"):
        from . import step

        return getattr(step, f"report_{part}")()
    from . import dataflow, live

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return live.report(symbols, seconds) if part == "live" else getattr(dataflow, part)()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--symbols", type=int, default=100_000, help="of the live feed")
    parser.add_argument("--seconds", type=int, default=300, help="of the live feed")
    args = parser.parse_args()
    os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", PYTHONPATH=os.getcwd())
    if args.only:
        return measure(args.only, args.symbols, args.seconds)
    for part in PARTS:  # a process each, so that none inherits another's memory
        subprocess.run(
            [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--only", part], check=True
        )


if __name__ == "__main__":
    main()
