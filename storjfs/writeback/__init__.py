"""Changes that are not in the bucket yet. docs/architecture.md says which module owns which rule."""
