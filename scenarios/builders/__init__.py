"""The steps from a validated Scenario to the models and agents of a run."""
