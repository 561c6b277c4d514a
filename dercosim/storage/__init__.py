"""Result folders and checkpoints on disk."""
