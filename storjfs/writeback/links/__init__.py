"""Hard links: which objects are names of one file, and the records in the bucket that say so."""
