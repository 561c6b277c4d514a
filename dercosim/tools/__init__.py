"""Commands and checks that help to write a scenario or a plug-in, and that are not simulations."""
