"""Messages that are encrypted or signed on the client, and their generated code."""
