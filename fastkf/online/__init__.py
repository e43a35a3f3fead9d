"""`OnlineFilter`: the simulator's learners on a measured series. Start at `filter`.

A row passes through one line of steps, each of which hands it to the next:

    arrays → missing → guard → learning → correction → its prediction

`arrays` makes it float64, and `missing` fills in the outputs that a state estimator lacks. `guard`
keeps scales, idle channels and wild values from spoiling the fit. `learning` makes z of it, in the
kernel of `series`, and calls the learner. `correction` adds a soft sensor's recent errors.

The method's `Needs` (learners/base.py) say which guard it gets, and whether it is corrected. It is
reached only through `Learner` and `Single`, never by its name or its arrays.

`kalman` is no part of that line. It has `kalman_filter`, for a plant that is known.
"""
