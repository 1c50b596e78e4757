"""Decision problems: the protocol, explicit models, and their export."""
