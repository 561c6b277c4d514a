"""Physics and mathematics as small plain functions."""
