"""What the demos share: their options, printing on one rank, and the published tables."""

import argparse
import math

from mpi4py import MPI

# Errors for h = 1/8 ... 1/128 and k = 1/16 ... 1/256, against h = 1/512 and k = 1/1024.
# Tables 7.x: Han, Huang, Wang & Xu (2018). Tables 1 to 4: Han & Wang (2021). They are only printed.
PUBLISHED = {
    "7.1": [9.7614e-01, 5.2665e-01, 2.6811e-01, 1.3495e-01, 6.7440e-02],
    "7.2": [9.6750e-01, 5.2402e-01, 2.6728e-01, 1.3431e-01, 6.7242e-02],
    "7.3": [1.0163e00, 5.3127e-01, 2.6980e-01, 1.3494e-01, 6.7434e-02],
    "1": [1.6494e-01, 8.3162e-02, 4.2787e-02, 2.1346e-02, 1.0716e-02],
    "2": [3.4185e-01, 1.9290e-01, 9.9814e-02, 4.8450e-02, 2.1772e-02],
    "3": [1.7051e-01, 8.5912e-02, 4.2863e-02, 2.1259e-02, 1.0707e-02],
    "4": [3.4076e-01, 1.8692e-01, 9.9067e-02, 4.8670e-02, 2.1540e-02],
}


def size(description: str, default: int, meaning: str, least: int = 2) -> int:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", type=int, default=default, help=f"{meaning} (default: {default})")
    if (chosen := parser.parse_args().size) < least:
        parser.error(f"--size must be at least {least}")
    return chosen


def paper_sizes(description: str, default: int) -> tuple[int, list[int]]:
    """The reference's cells a side, and those of the papers' sizes that are at most a quarter of it."""
    reference = size(description, default, "the reference's cells a side; the papers have 512", least=32)
    return reference, [n for n in (8, 16, 32, 64, 128) if 4 * n <= reference]


def halvings(finest: int, least: int) -> list[int]:
    """The sizes that halving the finest one leads to, down to the least, in increasing order."""
    return [finest >> k for k in reversed(range((finest // least).bit_length()))]


def orders(sizes: list[int], errors: list[float]) -> list[float | None]:
    """The observed order from each size to the next."""
    pairs = zip(sizes, sizes[1:], errors, errors[1:], strict=False)
    return [None, *(math.log(before / after) / math.log(n / m) for m, n, before, after in pairs)]


def table(title: str, head: list[str], rows: list[list]) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(f"\n{title}")
        for row in (head, *rows):
            print(
                "".join(
                    f"{cell:>14.5g}" if isinstance(cell, float) else f"{'-' if cell is None else cell:>14}"
                    for cell in row
                ),
                flush=True,
            )


def columns(title: str, by_head: dict[str, list]) -> None:
    table(title, list(by_head), [list(row) for row in zip(*by_head.values(), strict=True)])


def compare(number: str, rows: list[dict]) -> None:
    """A study's table beside the published one. The papers' tables in h are on the coarse mesh."""
    pairs = list(zip(rows, PUBLISHED[number], strict=False))
    if "h" in rows[0]:
        lines = [
            [round(1 / row["h"]), row["error"], row["order"], row["error_on_coarse_mesh"], printed]
            for row, printed in pairs
        ]
        table(f"Table {number}", ["1/h", "true-error", "order", "coarse-mesh", "published"], lines)
    else:
        lines = [[round(1 / row["k"]), row["error"], row["order"], printed] for row, printed in pairs]
        table(f"Table {number}", ["1/k", "error", "order", "published"], lines)
