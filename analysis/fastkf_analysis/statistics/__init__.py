"""Statistics on plain arrays of (horizon, trial). Start at `scaling`, which has the public `fit`.

It resamples trials (`bootstrap`), fits `laws` to their means, and judges the slopes (`verdicts`).
`averages` and `paired` give the means and the comparisons of two cases.
"""
