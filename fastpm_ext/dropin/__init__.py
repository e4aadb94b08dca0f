"""What stands in for, or works on, fastpm's own solver, catalog and script."""
