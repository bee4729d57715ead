"""The estimators of depthmodel.sklearn beside scikit-learn's, on the real data that it ships.

Prints its two tables of docs/benchmarks.md. Every split is seeded.
"""

import warnings

import numpy as np
from sklearn import datasets
from sklearn.covariance import EllipticEnvelope
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import RepeatedStratifiedKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import depthmodel as dm
from depthmodel.sklearn import DDClassifier, DepthOutlierDetector

NOTIONS = ("projection", "halfspace")


def data_sets():
    yield "iris", *datasets.load_iris(return_X_y=True)
    yield "wine", *datasets.load_wine(return_X_y=True)
    X, y = datasets.load_breast_cancer(return_X_y=True)
    yield "breast cancer, first 5 columns", X[:, :5], y
    yield "breast cancer", X, y
    boston = dm.datasets.boston()
    yield "Boston, value above its median", boston[["rm", "lstat", "crim", "dis"]], boston["medv"] > 21.2


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def classifiers():
    header("data, n x d", "LDA", "QDA", *(f"DD, {notion}" for notion in NOTIONS), "its outsiders")
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=4, random_state=0)
    for name, X, y in data_sets():
        models = [LinearDiscriminantAnalysis(), QuadraticDiscriminantAnalysis(reg_param=1e-3)]
        models = [make_pipeline(StandardScaler(), model) for model in models + [*map(DDClassifier, NOTIONS)]]
        fits = [cross_validate(model, X, y, cv=folds, return_estimator=True) for model in models]
        outsiders = np.mean([fitted[-1].outsider_share_ for fitted in fits[-1]["estimator"]])
        errors = [f"{100 * (1 - fit['test_score'].mean()):.1f}" for fit in fits]
        row(f"{name}, {len(X)} x {X.shape[1]}", *errors, f"{100 * outsiders:.0f} %")


def detectors():
    header("data, n x d", "`EllipticEnvelope`", *NOTIONS)
    for name, X, y in data_sets():
        is_usual, areas = y == np.bincount(y).argmax(), []
        for seed in range(20):
            planted = np.random.default_rng(seed).permutation(X[~is_usual])[: is_usual.sum() // 9]
            sample = StandardScaler().fit_transform(np.vstack([X[is_usual], planted]))
            truth = np.arange(len(sample)) < is_usual.sum()
            models = [EllipticEnvelope(random_state=0), *map(DepthOutlierDetector, NOTIONS)]
            areas.append([roc_auc_score(truth, model.fit(sample).score_samples(sample)) for model in models])
        row(f"{name}, {len(sample)} x {X.shape[1]}", *(f"{area:.3f}" for area in np.mean(areas, axis=0)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    classifiers()
    detectors()
