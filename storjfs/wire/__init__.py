"""Messages, DRPC, TLS identities and the gRPC bridge."""
