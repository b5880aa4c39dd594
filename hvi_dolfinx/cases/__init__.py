"""Case files: their schema, their way to a model, and the bundled examples."""
