"""The coordination methods, which know nothing of where the sites' problems are solved."""
