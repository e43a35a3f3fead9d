# %% [markdown]
# # Is my learner better than theirs?
#
# Write a learner, sweep it against `auto` and a published rival, compare, fit, and draw.
# Jupyter (with Jupytext) and VS Code open this file as a notebook. It also runs as a script.

# %%
import matplotlib.pyplot as plt
import numpy as np

import fastkf
import fastkf_analysis


class FadingLags:
    """Normalised gradient descent, with smaller steps for older outputs."""

    def __init__(self, sizes, step=1.0, fade=0.7):
        self.taps = np.zeros((sizes.rows, sizes.features))
        self.weights = fade ** (np.arange(sizes.features) // sizes.outputs)  # z is newest first
        self.step, self.count = step, 0

    def predict(self, z):
        return self.taps @ z

    def update(self, z, label):
        self.count += 1
        direction = self.weights * z
        error = label - self.predict(z)
        self.taps += np.outer(error, direction) / (self.count / self.step + z @ direction)


# %% [markdown]
# The class is compiled, once for the whole grid. `plan` shows what the sweep will cost.

# %%
sweep = {
    "task": "output",
    "horizons": {"start": 1e3, "stop": 1e5, "count": 5},
    "trials": 32,
    "system": {"preset": "random"},
    "learners": {
        "mine": {"method": FadingLags},
        "auto": {"method": "auto"},
        "vaw": {"method": "vaw"},
    },
    "grid": {"learners.mine.step": [3, 10, 30]},
}
fastkf.plan(sweep)

# %%
result = fastkf_analysis.load(fastkf.run(sweep, "example.h5", overwrite=True))
result.summary()

# %% [markdown]
# All cases share their noise, so the comparison is trial by trial. A ratio whose interval lies
# below 1 means that the first case has less regret.

# %%
best = result.summary().query("learner == 'mine'").regret.idxmin()
result.compare(best, "vaw")

# %%
result.compare(best, "auto")

# %% [markdown]
# How does its regret grow?

# %%
law = fastkf_analysis.fit(result.horizons, result.final(best))
print(f"{best}: exponent {law['exponent']:.2f}, and {law['verdicts']['log4']} log⁴T")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
result.plot("regret", [best, "auto", "vaw"], ax=left)
result.plot("grid", "mine", ax=right)
figure.savefig("example.pdf")
