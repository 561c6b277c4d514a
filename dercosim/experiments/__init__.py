"""Many runs: comparisons, sweeps, scaling studies, and the studies that are made of them."""
