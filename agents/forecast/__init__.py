"""The history of the meters, and the forecasters that predict from it."""
