"""The satellite's calls. Each handler is a plain function that runs as one transaction."""
