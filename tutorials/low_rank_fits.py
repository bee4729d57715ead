"""The three reduced-rank estimators of the VAR tutorial, and the reading of its CSV files."""

import io
from pathlib import Path

import numpy as np
import pandas as pd


def plain(X, Y, rank, weights=None):
    """Weighted least squares, projected onto the leading axes of its fitted values."""
    roots = np.ones((len(X), 1)) if weights is None else np.sqrt(weights)[:, None]
    full = np.linalg.lstsq(roots * X, roots * Y)[0]
    axes = np.linalg.svd(roots * X @ full, full_matrices=False).Vh[:rank]
    return full @ axes.T @ axes


def cauchy(X, Y, rank):
    """Maximum likelihood under multivariate Cauchy errors, by reweighting.

    Unlike the R package RRRR it has no intercept, and it starts from the plain fit.
    """
    B, weights = plain(X, Y, rank), np.ones(len(X))
    for _ in range(100):
        residuals = Y - X @ B
        root = np.linalg.cholesky((residuals.T * weights) @ residuals / weights.sum())
        whiten = np.linalg.inv(root).T
        weights = (1 + Y.shape[1]) / (1 + ((residuals @ whiten) ** 2).sum(axis=1))
        B = plain(X, Y @ whiten, rank, weights) @ root.T
    return B


def trimmed(X, Y, rank, share=0.05):
    """R4: the plain fit, with a free shift for a share of the rows, which so drop out.

    Unlike the R package rrpack, it fixes that share instead of tuning a penalty, and has 20 random starts.
    """
    rng, kept, trials = np.random.default_rng(0), len(X) - max(round(share * len(X)), 1), []
    for start in range(20):
        rows = rng.permutation(len(X))[: len(X) // 2 if start else None]
        for _ in range(10):
            B = plain(X[rows], Y[rows], rank)
            squares = ((Y - X @ B) ** 2).sum(axis=1)
            rows = squares.argsort()[:kept]
        trials.append((squares[rows].sum(), start, B))
    return min(trials)[2]


def read_returns(path):
    """Read a table with a header and one column per asset. A first column of dates or names is the index."""
    raw = Path(path).read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    separator = max(",;\t", key=text.strip().splitlines()[0].count)
    decimal = "," if separator != "," and "," in text.strip().splitlines()[-1] else "."
    table = pd.read_csv(io.StringIO(text), sep=separator, decimal=decimal, skipinitialspace=True).dropna(
        how="all"
    )
    table = table.drop(
        columns=[name for name in table if name.startswith("Unnamed") and table[name].isna().all()]
    )
    first = table.iloc[:, 0]
    if str(first.iloc[-1]).strip().lower() in ("total", "sum", "mean"):
        raise ValueError(f"{path} ends in a row named {first.iloc[-1]!r}. Remove it.")
    is_counter = first.dtype.kind == "i" and first.is_monotonic_increasing and first.is_unique
    if is_counter or pd.to_numeric(first, errors="coerce").isna().all():
        print(f"The column {first.name!r} is read as the index.")
        table = table.set_index(table.columns[0])
    if pd.to_numeric(pd.Series(table.columns), errors="coerce").notna().all():
        raise ValueError(f"{path} has numbers in its first line. Add a header with the assets' names.")
    return table.rename(columns=str.strip)
