"""`OnlineFilter`: the simulator's learners on a measured series. Start at `filter`.

    arrays → review → guard → learning → correction → the prediction

`names` matches what pandas has named, and `arrays` makes a row float64. `review` keeps the recent
rows, and sends them down a fresh line if hindsight finds wild first values or `dead_times`. The
method's `Needs` (learners/base.py) choose one of the two `lines`:

    auto:  wild values → missing → learning → correction
    rls:   missing → idle channels → scales → learning

`learning` makes z, in the kernel of `series`, and calls the learner. `outages` has what z gets for
a predicted output that is missing, and `missing` for one of a state estimator. `correction` adds
cycles and drift, and falls back on simpler predictions.

A method is reached only through `Learner` and `Single`, never by its name or its arrays.
`kalman` is no part of this line. It has `kalman_filter`, for a plant that is known.
"""
