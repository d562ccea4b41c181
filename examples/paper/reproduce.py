"""Redraw the figures and print the tables of the paper on filtered Markovian projection."""

import argparse
from pathlib import Path

import cascade
import diagrams
import switch


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer runs, and a shorter cascade")
    parser.add_argument(
        "--out",
        type=Path,
        help="the folder for the figures: by default docs/figures, or with --quick build/figures",
    )
    options = parser.parse_args()
    quick = options.quick
    folder = options.out or Path(__file__).parents[2] / ("build" if quick else "docs") / "figures"
    folder.mkdir(parents=True, exist_ok=True)

    def show(names, *results):
        figures = [result for result in results if not isinstance(result, str)]
        for name, figure in zip(names, figures, strict=True):
            figure.savefig(folder / f"paper_{name}.png", dpi=90)
        for text in results[len(figures) :]:
            print(text, flush=True)

    show(["networks"], diagrams.networks())
    # This also compiles the kernels, so that no timing below includes that.
    show(["switch"], switch.solution())
    show(["switch_drift"], *switch.drift(2 if quick else 20, (1000,) if quick else (1000, 16_000)))
    show([], switch.costs())
    show(["cascade_means", "cascade_tail"], *cascade.solution(4 if quick else 5, tol=1e-4))
    sizes = (125, 500, 2000) if quick else (125, 500, 2000, 8000)
    show(["cascade_convergence"], *cascade.convergence(sizes, 20 if quick else 100))
    show(["cascade_time"], *cascade.growth(4 if quick else 5))
    show([], cascade.longest(3 if quick else 20))
    print(f"The figures are in {folder}.")


if __name__ == "__main__":
    main()
