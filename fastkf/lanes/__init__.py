"""The toolkit for running trials in SIMD lanes. It knows nothing of Kalman filters."""
