"""The optimisation models of a site, which prosumers and producers share."""
