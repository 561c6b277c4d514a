"""The compiled solver of the standard site: PV and a battery behind one meter. docs/solvers.md derives it."""
