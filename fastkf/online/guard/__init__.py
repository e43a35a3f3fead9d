"""The step before the learner, which keeps the sizes of measurements from spoiling its fit.

Start at `scales`: most learners need their channels centred and scaled. `idle_channels` goes in
front of that, for when a scale turns out to be far off. A learner that needs no scales gets
`wild_values` instead. `hindsight` turns that judge on earlier rows. With scale=False there is no
guard.
"""

from fastkf.online.guard.idle_channels import IdleChannels
from fastkf.online.guard.scales import Unguarded
from fastkf.online.learning import State
from fastkf.online.settings import FilterSettings

Guard = IdleChannels | Unguarded
"""Each has the `predict`, `feed`, `affine` and `save` of `Learning`, which it wraps."""


def guarded(settings: FilterSettings, saved: State | None) -> Guard:
    """The line from the guard on, for a learner that is not behind `wild_values`."""
    return (IdleChannels if settings.needs.guard == "scales" else Unguarded)(settings, saved)
