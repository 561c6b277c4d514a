"""The steps from the keys of sites to their series, batteries and equipment."""
