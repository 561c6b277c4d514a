"""Many runs at once: comparisons, sweeps and scaling studies."""
