"""Wire protocol 1, without sockets or clocks. docs/protocol.md is the specification."""
