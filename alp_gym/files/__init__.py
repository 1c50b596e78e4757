"""Network files: from bytes to text, to a tree, to a `Network`."""
