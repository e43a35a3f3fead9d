"""`fastkf plan`."""

from fastkf.cli.arguments import Assignments, SweepName, Threads


def plan(source: SweepName, assignments: Assignments = None, threads: Threads = None) -> None:
    """Show a sweep's cases, what it will need, and the trouble that theory predicts."""
    from fastkf.engine.planning import plan_sweep

    print(plan_sweep(source, assignments or (), threads))
