"""Commands, options, messages, the daemon and its control socket."""
