"""Random declarations, judged by an oracle that shares no code with the package."""
