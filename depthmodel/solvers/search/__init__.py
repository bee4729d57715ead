"""The searches, which give upper bounds."""
