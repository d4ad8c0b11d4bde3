"""Signs that a file was misread, and messages that say how to read it properly."""
