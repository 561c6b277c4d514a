"""The battery planners. Each file is named for its method and for its paper's first author."""
