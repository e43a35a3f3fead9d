"""`fastkf plan`."""

from fastkf.cli.arguments import Assignments, SweepName, Threads
from fastkf.cli.output import amount, duration, print_table


def plan(source: SweepName, assignments: Assignments = None, threads: Threads = None) -> None:
    """Show a sweep's cases, what it will need, and the trouble that theory predicts."""
    from fastkf.engine import estimate, runner
    from fastkf.lanes.driver import usable_threads
    from fastkf.simulation.units import Job
    from fastkf.sweep import forecast, schema

    sweep = schema.load_sweep(source, assignments or ())
    threads, T = usable_threads(runner.Options.given(threads).threads), sweep.horizons
    print(
        f"Task: {sweep.task}. Cases: {len(sweep.cases):,}. Trials: {sweep.trials:,}. "
        f"Horizons: {len(T):,}, from {T[0]:,} to {T[-1]:,}.\n\nAt T = {T[-1]:,}:"
    )
    rows = []
    for name, case in sweep.cases.items():
        job = Job(name, T[-1])
        row = [name, case.method.method]
        row += [f"{value:,.6g}" if value else "–" for value in sweep.setup(job).used]
        if exact := forecast.floors(sweep, job):
            floor = exact.truncated if case.method.method == "truncated" else exact.best
            row += [f"{floor:.4e}", f"{floor * T[-1]:.4g}", f"{exact.curvature:.4g}"]
        rows.append(row + ["–"] * (8 - len(row)))
    print_table(
        ["case", "method", "lags", "period", "radius", "floor/step", "floor", "λ_min(Γ)"], rows
    )
    print(
        "The floor is the excess that truncation to these lags causes, however well a case learns."
    )

    needs = estimate.needs(sweep, threads)
    print(f"\nSteps:  {needs.steps:.3g}")
    print(f"Time:   about {duration(needs.seconds)} with --threads {threads}")
    print(f"Memory: about {amount(needs.memory, 'B')}")
    print(f"Disk:   {amount(needs.disk, 'B')}, and up to three times that during the run")
    for warning in forecast.warnings(sweep):
        print(f"\nWarning: {warning}")
