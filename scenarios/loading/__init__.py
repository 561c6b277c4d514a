"""The steps from a scenario file to a validated Scenario, and the errors that they report."""
