"""`OnlineFilter`: the simulator's learners on a measured series. Start at `filter`.

    arrays → missing → guard → learning → correction → the prediction

`names` matches what pandas has named, `arrays` makes a row float64, and `missing` fills in the
outputs that a state estimator lacks. The `guard` keeps scales, idle channels and wild values from
spoiling the fit. `learning` makes z, in the kernel of `series`, and calls the learner. `correction`
adds cycles and drift, and falls back on simpler predictions. The method's `Needs`
(learners/base.py) choose the guard. The correction goes with the guard against wild values:

    rls:   _feed → IdleChannels.feed → Scales.take → Learning.take → series.feed
    auto:  _feed → Corrected.feed → WildValues.feed → Learning.take → series.feed

A method is reached only through `Learner` and `Single`, never by its name or its arrays.
`kalman` is no part of this line. It has `kalman_filter`, for a plant that is known.
"""
