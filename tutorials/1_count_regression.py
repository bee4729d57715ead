# %% [markdown]
# # 1. A count model, from the classical fit to intervals
#
# Does the drug progabide reduce epileptic seizures? In a trial, 31 patients got the drug and 28 got a
# placebo. We model each patient's number of seizures by the number before the trial and by the treatment.
#
# The data are from Thall and Vail (1990), as distributed in R's package robustbase.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import depthmodel as dm

trial = dm.datasets.epilepsy()
y = trial["seizures"]
X = pd.DataFrame(
    {"intercept": 1.0, "log baseline": np.log(trial["baseline"] / 30), "progabide": trial["progabide"]}
)


def maximum_likelihood(X, y):
    beta = cp.Variable(X.shape[1])
    predictor = X.to_numpy() @ beta
    cp.Problem(cp.Minimize(cp.sum(cp.exp(predictor) - cp.multiply(y, predictor)))).solve(cp.CLARABEL)
    return pd.Series(beta.value, index=X.columns)


classical = maximum_likelihood(X, y)
print(classical.round(2).to_string())
print(f"classical ratio of seizures, drug to placebo: {np.exp(classical['progabide']):.2f}")

# %% [markdown]
# ## How well does that fit suit the patients?
#
# The Poisson fit says that the drug removes a tenth of the seizures. Its depth tells whether the patients
# agree with it. Counts are skewed, so we weight each patient by the score, which is the derivative of the
# loss. The bounded Poisson score keeps one huge count from taking most of that weight.

# %%
model = {"loss": dm.losses.Poisson(bounded=True), "score_weighted": True}
problem = dm.catalog.regression(classical, X, y, **model)
print(f"classical depth: {problem.solve():.3f}, {problem.status}")

# %% [markdown]
# A fit that the patients pull equally in all directions would have a depth near 1/2. Here some change of the
# coefficients suits patients who hold three quarters of the weight. The status says that this value is
# proven.
#
# ## Why is the depth low?

# %%
explanation = problem.explain()
print(explanation)

# %% [markdown]
# The column `alone` gives the depth if only one coefficient may change. All of those depths are high, so no
# single coefficient is to blame. The column `without` gives the depth if one coefficient must stay. It rises
# most for the baseline, so the objection needs a change of that slope. The `direction` says which change: a
# lower slope, together with a lower intercept.
#
# The picture shows the patients who object. They lie mostly above the fit on the left, and below it on the
# right. The fit is too steep for them, because it reaches for one patient with 302 seizures. That patient
# had the drug, and so makes it look weaker.


# %%
def draw_fit(ax, beta, title):
    baselines = np.geomspace(6, 151)
    for treated, name, colour in ((0, "placebo", "C0"), (1, "progabide", "C1")):
        in_arm = trial["progabide"] == treated
        ax.scatter(trial["baseline"][in_arm], y[in_arm], s=16, color=colour, label=name)
        predictor = beta["intercept"] + beta["log baseline"] * np.log(baselines / 30)
        ax.plot(baselines, np.exp(predictor + beta["progabide"] * treated), color=colour)
    ax.set(xscale="log", yscale="symlog", ylim=(-0.3, 500))  # One patient had no seizure.
    ax.set(title=title, xlabel="seizures before the trial", ylabel="seizures in the trial")


_, ax = plt.subplots(layout="constrained")
draw_fit(ax, classical, "The classical fit")
objecting = np.c_[trial["baseline"], y][explanation.objecting]
ax.scatter(*objecting.T, s=60, facecolor="none", edgecolor="grey", label="objects to the fit")
ax.legend()
plt.show()

# %% [markdown]
# ## The deepest fit
#
# `dm.deepest` searches for the fit with the greatest depth. It takes the same arguments, and starts from the
# classical fit. As a check, we also compute the classical fit without that one patient.

# %%
fit = dm.deepest(dm.catalog.regression, classical, X, y, **model, progress=False)
deepest = pd.Series(fit.estimate, index=X.columns)
print(f"deepest depth: {fit.depth:.3f}, {fit.status}")
is_kept = y < y.max()
fits = {
    "classical": classical,
    "deepest": deepest,
    "classical, one patient less": maximum_likelihood(X[is_kept], y[is_kept]),
}
print(pd.DataFrame(fits).round(2))

_, ax = plt.subplots(layout="constrained")
draw_fit(ax, deepest, "The deepest fit")
ax.legend()
plt.show()

# %% [markdown]
# Both slopes of the deepest fit are close to those of the classical fit without the extreme patient,
# although nobody told it which patient that is.
#
# ## Intervals
#
# The bootstrap resamples the patients, and finds the deepest fit of each resample.

# %%
draws = dm.bootstrap(dm.catalog.regression, deepest, X, y, **model, draws=999, progress=False)
print(draws)
ratio = np.exp(deepest["progabide"])
low, high = draws.interval(0.95, of=lambda beta: np.exp(beta["progabide"]))
print(f"deepest ratio of seizures, drug to placebo: {ratio:.2f}, from {low:.2f} to {high:.2f}")

_, ax = plt.subplots(figsize=(6, 2), layout="constrained")
dm.plot.intervals(draws, entries=["log baseline", "progabide"], ax=ax)
plt.show()

# %% [markdown]
# ## What to report
#
# A typical patient has about a quarter fewer seizures with the drug. The interval is wide, and ends close to
# no effect at all, so the evidence is weak.
#
# These counts vary far more than Poisson counts would. The interval allows for that, since it resamples
# whole patients. But the bounded score then describes a typical count, and not the mean count. If the mean
# is what matters, the extreme patient belongs in it.
