"""One way to write a model for every solver: HiGHS and Clarabel through cvxpy, SCIP, and IPOPT."""
