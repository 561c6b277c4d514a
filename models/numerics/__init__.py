"""Array types, and the small numerical routines that compiled code shares."""
