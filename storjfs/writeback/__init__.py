"""What is not in the bucket yet: the journal, the spool and the reconciler."""
