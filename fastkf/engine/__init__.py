"""Running a sweep: units of work, threads, Dask and signals."""
